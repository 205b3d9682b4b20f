"""Splitting lines into cells and numbers, with the delimiter and decimal mark that the text itself shows."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchrom.data.readers._formats.text_lines import DECIMALS, DELIMITERS, Line, TextOptions
from torchrom.errors import InputError

_MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none", "missing"})
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{group} '\u2019\u00a0\u202f])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    )
    for mark, group in (".,", ",.")
}
_SAMPLED_LINES = 40
_SAMPLED_CHARACTERS = 2000


@dataclass
class Row:
    """The numbers of a line, with NaN in the cells that are `empty` or hold `words`."""

    line: int
    values: np.ndarray
    words: dict[int, str]
    empty: frozenset[int]

    @property
    def numbers(self) -> int:
        return len(self.values) - len(self.words) - len(self.empty)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str

    def __str__(self) -> str:
        delimiter = next(
            (name for name, mark in DELIMITERS.items() if mark == self.delimiter), self.delimiter
        )
        decimal = next(name for name, mark in DECIMALS.items() if mark == self.decimal)
        return f"data.delimiter={delimiter} data.decimal={decimal}"

    def split(self, text: str) -> list[str]:
        if self.delimiter == " ":
            return [word.strip('"') for word in _WORD.findall(text)]
        if '"' in text:
            return next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
        return text.split(self.delimiter)

    def number(self, cell: str) -> float | complex | None:
        """None if the cell is no number."""
        cell = cell.strip().removeprefix("=").strip("'\"")
        if grouped := _GROUPED[self.decimal].fullmatch(cell):
            cell = cell.replace(grouped[1], "")
        if "_" in cell or (self.decimal == "," and ("." in cell or cell.endswith(","))):
            return None
        cell = cell.replace(self.decimal, ".").lower()
        try:
            return float(cell.replace("d", "e"))  # Fortran writes 1.0D+00
        except ValueError:
            pass
        try:
            return (
                complex(cell.replace("i", "j").replace("+-", "-")) if re.search(r"\d[ij]\)?$", cell) else None
            )
        except ValueError:
            return None

    def label_numbers(self, cells: list[str]) -> np.ndarray | None:
        """In labels, a point or comma is the decimal mark, unless that puts the numbers out of order."""
        marks = sorted(".,", key=lambda mark: (not any(mark in cell for cell in cells), mark != self.decimal))
        readings = [[Dialect(self.delimiter, mark).number(cell) for cell in cells] for mark in marks]
        whole = [np.array(numbers) for numbers in readings if None not in numbers]
        ordered = [
            numbers
            for numbers in whole
            if (np.diff(numbers.real) >= 0).all() or (np.diff(numbers.real) <= 0).all()
        ]
        return next(iter(ordered + whole), None)

    def parse(self, line: Line) -> Row:
        cells = self.split(line.text)
        if "_" not in line.text and (self.decimal == "." or "." not in line.text):
            try:
                plain = cells if self.decimal == "." else [cell.replace(",", ".") for cell in cells]
                return Row(line.number, np.array(plain, float), {}, frozenset())
            except ValueError:
                pass
        cells = [cell.strip() for cell in cells]
        numbers = [np.nan if cell.lower() in _MISSING else self.number(cell) for cell in cells]
        return Row(
            line.number,
            np.array([np.nan if number is None else number for number in numbers]),
            {i: cell for i, (cell, number) in enumerate(zip(cells, numbers, strict=True)) if number is None},
            frozenset(i for i, cell in enumerate(cells) if not cell),
        )


def find_dialect(path: Path, lines: list[Line], options: TextOptions) -> Dialect:
    """The dialect in which most of the text is numbers. Two that read it differently are an error."""
    body = [line for line in lines if _mostly_digits(line.text[:200])] or lines
    sample = body[:: max(1, len(body) // _SAMPLED_LINES)]
    # A decimal comma may first show after many whole numbers.
    sample += [line for line in body if "," in line.text][-3:]
    present = [
        mark for mark in DELIMITERS.values() if mark == " " or any(mark in line.text for line in sample)
    ]
    dialects = [
        Dialect(delimiter, mark)
        for delimiter in ([options.delimiter] if options.delimiter else present)
        for mark in ([options.decimal] if options.decimal else DECIMALS.values())
    ]
    scores = {dialect: _score(dialect, sample, _SAMPLED_CHARACTERS) for dialect in dialects}
    # Spaces and commas also occur inside cells, so any other delimiter that works has the first claim.
    plain = [d for d in dialects if d.delimiter not in " ," and scores[d] >= 0.8 * max(scores.values())]
    leaders = _leaders({dialect: scores[dialect] for dialect in plain or dialects})
    if len(leaders) > 1 and any("," in line.text or "." in line.text for line in body):
        leaders = _leaders({dialect: _score(dialect, body, None) for dialect in leaders})
    best, *rivals = leaders
    # 1.234 may be a thousand and more only where semicolons suggest such a locale.
    for rival in (r for r in rivals if r.delimiter == ";" or any("," in line.text for line in body)):
        for line in body:
            if _numbers(best, line.text) != _numbers(rival, line.text):
                raise InputError(
                    f"Line {line.number} of {path} ({line.text[:40]!r}) can be read in two ways, because a "
                    "comma or point in it may be a decimal mark or a separator. "
                    + options.remedy(f"Set {best}, or else {rival}.")
                )
    if best == Dialect(",", ".") and not options.decimal:
        _check_split_decimals(path, sample, options)
    return best


def _mostly_digits(text: str) -> bool:
    return sum(map(str.isdigit, text)) > sum(map(str.isalpha, text))


def _leaders(scores: dict[Dialect, int]) -> list[Dialect]:
    return [dialect for dialect, score in scores.items() if score == max(scores.values())]


def _score(dialect: Dialect, lines: list[Line], characters: int | None) -> int:
    """How many digits are in numbers."""
    cells = (cell for line in lines for cell in dialect.split(line.text[:characters]))
    return sum(sum(map(str.isdigit, cell)) for cell in cells if dialect.number(cell) is not None)


def _numbers(dialect: Dialect, text: str) -> list[str]:
    return [repr(number) for number in map(dialect.number, dialect.split(text)) if number is not None]


def _check_split_decimals(path: Path, sample: list[Line], options: TextOptions) -> None:
    """0,05,-0,25 is two numbers, since nobody writes whole numbers as 05 or -0."""
    whole = [line for line in sample if re.fullmatch(r"[-+\d,eE]+", line.text.strip())]
    odd = next((line for line in whole if re.search(r",0\d|(^|,)-0,", line.text)), None)
    if odd and 2 * len(whole) > len(sample):
        raise InputError(
            f"Line {odd.number} of {path} ({odd.text[:40]!r}) seems to use commas both between cells and as "
            "decimal marks. Export it with semicolons between the cells. "
            + options.remedy("If these are whole numbers, set data.decimal=point.")
        )
