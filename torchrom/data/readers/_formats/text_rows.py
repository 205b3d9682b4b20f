"""Telling the rows of a table from the titles, headers and footers around them."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchrom.data.readers._formats.text_cells import Dialect, Row, find_dialect
from torchrom.data.readers._formats.text_lines import Line, TextOptions, read_lines
from torchrom.data.readers._names import pattern_of, role_of
from torchrom.errors import InputError

# A label starts with a letter or is a date or a time of day. Other words are numbers gone wrong.
_LABEL = re.compile(r"[^\W\d]|\d+([-/. ])\w+\1\d|\d+:\d\d")
_CORNER = re.compile(r"(?!.*\d[.,]\d)[^\d#(~<>+.$-]")


@dataclass
class Table:
    """Rows of equal length. The `worded` columns hold labels or dates."""

    rows: list[Row]
    headers: list[Row]
    worded: frozenset[int]
    dialect: Dialect


def read_table(path: Path, options: TextOptions, notes: list[str]) -> Table:
    lines, comments = read_lines(path, options, notes)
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
    # Among the numbers of a single column, a word is a bad cell and no remark.
    body = [
        row
        for row in rows[start:end]
        if not any(row.words and row.words == header.words for header in headers if not header.numbers)
        and (row is rows[start] or width == 1 or not _is_remark(row, width, worded))
    ]
    for row in body:
        _check_row(path, row, width, worded if headers else worded & {0}, options, dialect)
    if skipped := sorted({row.line for row in rows} - {row.line for row in (*headers, *body)}):
        notes.append(f"Lines of text are skipped: {listed(skipped)}.")
    headers = [_aligned(row, width) for row in headers] or _commented_header(comments, dialect, width)
    return Table(body, headers, worded, dialect)


def listed(items: list[int] | list[str]) -> str:
    return ", ".join(map(str, items[:10])) + ", ..." * (len(items) > 10)


def monotonic(values: np.ndarray) -> bool:
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values.real)
    return bool((steps > 0).all() or (steps < 0).all())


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
    """numpy.savetxt writes the header as a comment. It counts only if it starts with a coordinate."""
    for line in comments[-1:]:
        for delimiter in (dialect.delimiter, ",", " "):
            row = replace(dialect, delimiter=delimiter).parse(line)
            named = role_of(row.words.get(0, "")) in ("t", "x", "y", "z")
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
