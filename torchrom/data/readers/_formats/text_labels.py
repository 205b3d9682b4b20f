"""What the words in the header and the label columns of a table say about its axes."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchrom.data.readers._contents import Axis
from torchrom.data.readers._dates import parse_date
from torchrom.data.readers._formats.text_cells import Dialect, Row
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._formats.text_rows import monotonic
from torchrom.data.readers._names import SPACE, pattern_of, role_of
from torchrom.errors import InputError

_COORDINATES = ("t", *SPACE)
_ASSIGNMENT = re.compile(r"([A-Za-z]+)\s*=\s*([-+]?[\d.,]+(?:[eE][-+]?\d+)?)")


def named_coordinates(labels: list[str], options: TextOptions) -> dict[int, str]:
    """The columns whose names are those of coordinates. After the first column, T is a temperature."""
    named: dict[int, str] = {}
    for index, label in enumerate(labels):
        role = "" if index and re.match(r"T\b", label) else role_of(label)
        if role in _COORDINATES and role not in named.values() and not all(corner_roles(label)):
            named[index] = role
    if len(named) == len(labels):
        named.popitem()
    return {index: role for index, role in named.items() if index or options.coordinate_column is not False}


def corner_roles(corner: str) -> tuple[str, str]:
    """A corner cell `t\\x` names the rows and the columns."""
    roles = [role_of(part) for part in re.split(r"[\\/|]", corner)]
    both = len(roles) == 2 and roles[0] != roles[1] and all(role in _COORDINATES for role in roles)
    return (roles[0], roles[1]) if both else ("", "")


def is_row_counter(label: str, values: np.ndarray) -> bool:
    counting = label.lower() in ("", "i", "n", "id", "index", "row", "step", "node")
    return counting and bool((values == values.real.round()).all())


def _assigned(labels: Sequence[str], dialect: Dialect) -> Axis | None:
    """The coordinate in labels such as `x=0.25` or `u (t = 0.1 s)`."""
    matches = [match for match in map(_ASSIGNMENT.search, labels) if match]
    roles = {role_of(match[1]) for match in matches}
    if len(matches) < len(labels) or len(roles) != 1 or not roles <= set(_COORDINATES):
        return None
    numbers = [dialect.number(match[2]) or Dialect(" ", ".").number(match[2]) for match in matches]
    return None if None in numbers else Axis(roles.pop(), "the labels", np.array(numbers))


def label_axis(
    path: Path, name: str, rows: list[Row], column: int, dialect: Dialect, notes: list[str]
) -> Axis:
    words = [row.words.get(column, "") for row in rows]
    if assigned := _assigned(words, dialect):
        return assigned
    dates = [parse_date(word) for word in words]
    if role_of(name) not in _COORDINATES and not any(dates):
        notes.append(f"Column {column + 1} holds labels, and is left out.")
        return Axis()
    for date, word, row in zip(dates, words, rows, strict=True):
        if date is None:
            raise InputError(
                f"Line {row.line} of {path} holds {word[:30]!r} in column {column + 1}, which is neither a "
                "number nor a date with the year first. Write dates as 2024-01-31 or 2024-01-31T12:00:00."
            )
    known = [date for date in dates if date]
    seconds = np.array([(date - min(known)).total_seconds() for date in known])
    return Axis("t", name or f"column {column + 1}", seconds, f"seconds since {min(known):%Y-%m-%d %H:%M:%S}")


def column_axis(
    path: Path, header: Row | None, names: list[str], numbers: np.ndarray, role: str, dialect: Dialect
) -> Axis:
    if header is None:
        return Axis()
    if not any(names) and len(names) > 1:
        if not monotonic(numbers):
            raise InputError(
                f"Line {header.line} of {path} is taken as the header, but its numbers are not in order, as "
                "coordinates are. Correct its first cell if it is data, or start it with # to skip it."
            )
        return Axis(role, "the header", numbers)
    numbered = len(set(map(pattern_of, names))) == 1
    return _assigned(names, dialect) or Axis(role if numbered else "c")
