"""Telling the rows of a table from the titles, headers and footers around them."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchrom.data.readers._formats.text_cells import Dialect, Row, find_dialect
from torchrom.data.readers._formats.text_lines import Line, TextOptions, read_lines
from torchrom.data.readers._names import role_of
from torchrom.errors import InputError


@dataclass
class Table:
    """Rows of equal length. If `labelled`, the first cell of each is a word or a date."""

    rows: list[Row]
    headers: list[Row]
    labelled: bool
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
    labelled = 2 * sum(0 in row.words for row in numeric) > len(numeric)
    width = _width(numeric)
    rows = [_trimmed(row, width) for row in rows]
    start = next(i for i, row in enumerate(rows) if _starts_table(row, width, labelled) or row is rows[-1])
    end = max(i for i, row in enumerate(rows) if i == start or not _is_remark(row, width)) + 1
    above = [row for row in rows[:start] if not _is_title(row, width)]
    body = [
        row for row in rows[start:end] if not any(row.words and row.words == head.words for head in above)
    ]
    remarks = [row for row in body if _is_remark(row, width) and width > 1]
    body = [row for row in body if not (_is_remark(row, width) and width > 1)]
    for row in body:
        _check_row(path, row, width, labelled, options, dialect)
    if skipped := [
        row.line for row in [*rows[:start], *remarks, *rows[end:]] if not any(row is h for h in above)
    ]:
        notes.append(
            f"Lines of text are skipped: {', '.join(map(str, skipped[:10]))}{', ...' * (len(skipped) > 10)}."
        )
    headers = [_aligned(row, width) for row in above] or _commented_header(comments, dialect, width)
    return Table(body, headers, labelled, dialect)


def _extent(row: Row) -> int:
    return next((i + 1 for i in reversed(range(len(row.values))) if i not in row.empty), 0)


def _width(numeric: list[Row]) -> int:
    """The usual number of cells. A delimiter that only some rows end in does not count."""
    counts = Counter(len(row.values) for row in numeric)
    usual = max(counts, key=lambda width: (counts[width], width))
    return usual - 1 if usual - 1 in counts and max(map(_extent, numeric)) < usual else usual


def _trimmed(row: Row, width: int) -> Row:
    if len(row.values) <= width:
        return row
    size = max(width, _extent(row))
    return replace(row, values=row.values[:size], empty=frozenset(i for i in row.empty if i < size))


def _starts_table(row: Row, width: int, labelled: bool) -> bool:
    if not row.words:
        # R and pandas leave out the corner cell of a header.
        return len(row.values) != width - 1 or not monotonic(row.values) or width < 4
    if labelled:
        return set(row.words) == {0} and 2 * row.numbers >= width - 1 and row.numbers > 0
    # A row of data with a bad cell has to be reported, not skipped as a title.
    return 0 not in row.words and len(row.values) == width and row.numbers > len(row.words)


def _is_remark(row: Row, width: int) -> bool:
    """A line of prose, which cannot be a damaged row."""
    if not row.words:
        return False
    return row.numbers == 0 or (len(row.words) >= row.numbers and 2 * row.numbers < width - 1)


def _is_title(row: Row, width: int) -> bool:
    filled = len(row.values) - len(row.empty)
    return len(row.values) not in (width - 1, width) or 2 * filled < width + (width > 2)


def _aligned(row: Row, width: int) -> Row:
    if len(row.values) == width:
        return row
    words = {index + 1: word for index, word in row.words.items()}
    return Row(row.line, np.r_[np.nan, row.values], words, frozenset({0, *(i + 1 for i in row.empty)}))


def _commented_header(comments: list[Line], dialect: Dialect, width: int) -> list[Row]:
    """numpy.savetxt writes the header as a comment. It counts only if it names a coordinate."""
    for line in comments[-1:]:
        for delimiter in (dialect.delimiter, ",", " "):
            row = replace(dialect, delimiter=delimiter).parse(line)
            if len(row.values) == width and role_of(row.words.get(0, "")) in ("t", "x", "y", "z"):
                return [row]
    return []


def _check_row(
    path: Path, row: Row, width: int, labelled: bool, options: TextOptions, dialect: Dialect
) -> None:
    for index, word in row.words.items():
        if index or not labelled:
            raise InputError(
                f"Line {row.line} of {path} holds {word[:30]!r} in column {index + 1}, which is not a number. "
                f"Correct it or delete the line. {options.remedy(f'The file was read as with {dialect}.')}"
            )
    if len(row.values) != width:
        raise InputError(
            f"Line {row.line} of {path} has {len(row.values)} cells, but the other rows have {width}. "
            "Complete it, or start it with # if it is no data. If it is the last, the file may be truncated."
        )


def monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values.real)
    return bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))
