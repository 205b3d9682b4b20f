"""Telling the rows of a table from the titles, headers and footers around them."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchrom.data.readers._coordinates import monotonic
from torchrom.data.readers._formats.text_cells import Dialect, Row, find_dialect
from torchrom.data.readers._formats.text_lines import Line, TextOptions
from torchrom.data.readers._names import SPACE, listed, pattern_of, role_of
from torchrom.errors import InputError

# A label starts with a letter or is a date or a time of day. Other words are numbers gone wrong.
_LABEL = re.compile(r"[^\W\d]|\d+(st|nd|rd|th)?([-/. ])\w+\2\d|\d+:\d\d")
_CORNER = re.compile(r"(?!.*\d[.,]\d)[^\d#(~<>+.$-]")


@dataclass
class Table:
    """Rows of equal length. The `worded` columns hold labels or dates. `preamble` is the first line above."""

    rows: list[Row]
    headers: list[Row]
    worded: frozenset[int]
    dialect: Dialect
    preamble: Line | None


def read_table(
    path: Path, lines: list[Line], comments: list[Line], options: TextOptions, notes: list[str]
) -> Table:
    if not lines:
        raise InputError(
            f"{path} is empty, apart from blank lines and comments. Save it again with its data."
        )
    dialect = find_dialect(path, lines, options)
    rows = [dialect.parse(line) for line in lines]
    numeric = [row for row in rows if row.numbers > len(row.words) or (row.numbers and set(row.words) == {0})]
    if not numeric:
        raise InputError(
            f"{path} holds no table of numbers: line {lines[-1].number} is {lines[-1].text[:40]!r}. "
            + options.remedy("Check the file, or set data.delimiter and data.decimal.")
        )
    width, worded = _width(numeric), _worded_columns(numeric)
    rows = [_trimmed(row, width) for row in rows]
    start = next((i for i, row in enumerate(rows) if _starts_table(row, width, worded)), len(rows) - 1)
    end = max(i for i, row in enumerate(rows) if i == start or not _is_remark(row, width, worded)) + 1
    headers = [row for row in rows[:start] if not _is_title(row, width)]
    commented = _commented_header(
        [line for line in comments if line.number < rows[start].line], dialect, width
    )
    # Among the numbers of a single column, a word is a bad cell and no remark.
    body = [
        row
        for row in rows[start:end]
        if not any(row.words and row.words == header.words for header in headers if not header.numbers)
        and (row is rows[start] or width == 1 or not _is_remark(row, width, worded))
    ]
    for row in body:
        _check_row(path, row, width, worded if headers or commented else worded & {0}, options, dialect)
    if skipped := sorted({row.line for row in rows} - {row.line for row in (*headers, *body)}):
        notes.append(f"Lines of text are skipped: {listed(skipped)}.")
    texts = {line.number: line for line in (*comments, *lines)}
    if not options.decimal:
        _check_other_mark(path, body, texts, dialect, options)
    headers = [_aligned(_own_mark(row, texts[row.line], dialect), width) for row in headers]
    preamble = min((line for line in texts.values() if line.text.strip()), default=None)
    preamble = preamble if preamble and preamble.number < body[0].line else None
    return Table(body, commented + headers, worded, dialect, preamble)


def _own_mark(header: Row, line: Line, dialect: Dialect) -> Row:
    """A header of numbers may have another decimal mark than the data below it."""
    cells = dialect.split(line.text)[: len(header.values)]
    numeric = [
        i for i, cell in enumerate(cells) if re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cell.strip())
    ]
    if (numbers := dialect.label_numbers([cells[i] for i in numeric])) is None or not numeric:
        return header
    values = header.values.copy()
    values[numeric] = numbers
    return replace(header, values=values, words={i: w for i, w in header.words.items() if i not in numeric})


def _check_other_mark(
    path: Path, body: list[Row], texts: dict[int, Line], dialect: Dialect, options: TextOptions
) -> None:
    """Among decimal commas, 1.125 counts thousands only if another number is clearly grouped so."""
    other = "," if dialect.decimal == "." else "."
    lines = [texts[row.line] for row in body if other in texts[row.line].text]
    if other == dialect.delimiter or not any(dialect.decimal in texts[row.line].text for row in body):
        return
    cells = [(line.number, cell.strip()) for line in lines for cell in dialect.split(line.text)]
    grouped = [(line, cell) for line, cell in cells if other in cell and dialect.number(cell) is not None]
    if grouped and all(dialect.decimal not in cell and cell.count(other) == 1 for _, cell in grouped):
        raise InputError(
            f"Line {grouped[0][0]} of {path} holds {grouped[0][1]!r}, but the decimal mark of the others "
            f"is {dialect.decimal!r}. Use one mark throughout. "
            + options.remedy(f"If it separates thousands, set {dialect}.")
        )


def _extent(row: Row) -> int:
    return next((i + 1 for i in reversed(range(len(row.values))) if i not in row.empty), 0)


def _width(numeric: list[Row]) -> int:
    """The usual number of cells. A delimiter that only some rows end in does not count."""
    counts = Counter(len(row.values) for row in numeric)
    usual = max(counts, key=lambda width: (counts[width], width))
    return usual - 1 if usual - 1 in counts and max(map(_extent, numeric)) < usual else usual


def _worded_columns(numeric: list[Row]) -> frozenset[int]:
    """The columns that hold labels, and no number below the first row."""
    labels = {
        index for row in numeric[1:] or numeric for index, word in row.words.items() if _LABEL.match(word)
    }
    return frozenset(
        index
        for index in labels
        if all(index in row.words or index in row.empty or index >= len(row.values) for row in numeric[1:])
    )


def _trimmed(row: Row, width: int) -> Row:
    if len(row.values) <= width:
        return row
    size = max(width, _extent(row))
    return replace(row, values=row.values[:size], empty=frozenset(i for i in row.empty if i < size))


def _starts_table(row: Row, width: int, worded: frozenset[int]) -> bool:
    """True also for a row of data with a bad cell, which has to be reported and not skipped as a title."""
    if not row.words:
        # R and pandas leave out the corner cell of a header.
        return len(row.values) != width - 1 or width < 4 or not monotonic(row.values)
    if set(row.words) <= worded:
        return row.numbers > 0 and 2 * row.numbers >= width - len(worded)
    first = min(set(range(len(row.values))) - row.empty)
    is_header = first not in worded and _CORNER.match(row.words.get(first, ""))
    return not is_header and len(row.values) == width and row.numbers >= len(set(row.words) - worded)


def _is_remark(row: Row, width: int, worded: frozenset[int]) -> bool:
    """A line of prose, which cannot be a damaged row."""
    if not row.words or (set(row.words) <= worded and len(row.values) == width and row.numbers):
        return False
    # Spreadsheets write #DIV/0!, and Fortran fills a field that is too narrow with stars.
    first = row.words.get(0, "#" * (0 not in row.empty))
    if len(row.values) == width and first.startswith(("#", "**")) and not row.empty:
        return False
    return row.numbers == 0 or (len(row.words) >= row.numbers and 2 * row.numbers < width - 1)


def _is_title(row: Row, width: int) -> bool:
    if len(row.values) == width - 1:  # a header without its corner cell, if the rest are alike
        return (
            width < 3
            or bool(row.empty)
            or len({pattern_of(row.words.get(i, "")) for i in range(width - 1)}) > 1
        )
    filled = len(row.values) - len(row.empty)
    return len(row.values) != width or 2 * filled < width + (width > 2 or 0 in row.words)


def _aligned(row: Row, width: int) -> Row:
    if len(row.values) == width:
        return row
    words = {index + 1: word for index, word in row.words.items()}
    return Row(row.line, np.r_[np.nan, row.values], words, frozenset({0, *(i + 1 for i in row.empty)}))


def _commented_header(comments: list[Line], dialect: Dialect, width: int) -> list[Row]:
    """numpy.savetxt writes the header as a comment. It counts if it starts with a coordinate, or has two."""
    for line in comments[:-4:-1]:
        for delimiter in (dialect.delimiter, ",", " "):
            row = replace(dialect, delimiter=delimiter).parse(line)
            roles = {i: role_of(word) for i, word in row.words.items() if role_of(word) in ("t", *SPACE)}
            named = 0 in roles or {"x", "y"} <= set(roles.values())
            prose = {"=", ":"} & set(row.words.values()) or (row.numbers and len(row.words) > 1)
            if len(row.values) == width and named and not prose and (row.numbers != 1 or width > 2):
                return [row]
    return []


def _check_row(
    path: Path, row: Row, width: int, worded: frozenset[int], options: TextOptions, dialect: Dialect
) -> None:
    for index, word in row.words.items():
        if index not in worded:
            raise not_a_number(path, row.line, index, word, options.remedy(f"It was read with {dialect}."))
    if len(row.values) != width:
        raise InputError(
            f"Line {row.line} of {path} has {len(row.values)} cells, but the other rows have {width}. "
            "Complete it, or start it with # if it is no data. If it is the last, the file may be truncated."
        )


def not_a_number(path: Path, line: int, column: int, word: str, more: str = "") -> InputError:
    return InputError(
        f"Line {line} of {path} holds {word[:30]!r} in column {column + 1}, which is not a number. "
        f"Correct it or delete the line. {more}".rstrip()
    )
