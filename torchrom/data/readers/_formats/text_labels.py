"""What the words in the header and the label columns of a table say about its axes."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchrom.data.readers._contents import Axis
from torchrom.data.readers._coordinates import monotonic
from torchrom.data.readers._dates import parse_dates
from torchrom.data.readers._formats.text_cells import Dialect, Row
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._names import SPACE, pattern_of, role_of
from torchrom.errors import InputError

_COORDINATES = ("t", *SPACE)
_ASSIGNMENT = re.compile(r"([A-Za-z][A-Za-z0-9]*)\s*=\s*([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)")


def named_coordinates(labels: list[str], values: np.ndarray, options: TextOptions) -> dict[int, str]:
    """The columns whose names are those of coordinates. After the first column, T is a temperature."""
    named: dict[int, str] = {}
    for index, label in enumerate(labels):
        role = "" if index and re.match(r"T\b", label) else role_of(label)
        if role in _COORDINATES and role not in named.values() and not all(corner_roles(label)):
            named[index] = role
    for index in [index for index, role in named.items() if role == "z" and "z" not in labels[index].lower()]:
        # A depth or a height is a field if the other coordinates tell all rows apart.
        others = values[:, [other for other in named if other != index]].real
        varies = len(np.unique(values[:, index])) > 1 and not re.search(r"\d", labels[index])
        if varies and set(named.values()) & {"x", "y"} and len(np.unique(others, axis=0)) == len(values):
            del named[index]
    if len(named) == len(labels):
        named.popitem()
    return {index: role for index, role in named.items() if index or options.coordinate_column is not False}


def corner_roles(corner: str) -> tuple[str, str]:
    """A corner cell `t\\x` names the rows and the columns."""
    roles = [role_of(part) for part in re.split(r"[\\/|]", corner)]
    both = len(roles) == 2 and roles[0] != roles[1] and all(role in _COORDINATES for role in roles)
    return (roles[0], roles[1]) if both else ("", "")


def is_row_counter(label: str, values: np.ndarray) -> bool:
    counting = label.lower() in (
        "",
        "i",
        "n",
        "id",
        "index",
        "row",
        "step",
        "node",
        "j",
        "k",
        "nodenumber",
        "cellnumber",
        "timestep",
    )
    return counting and bool((values == values.real.round()).all())


def _assignments(labels: Sequence[str], dialect: Dialect) -> dict[str, np.ndarray]:
    """The numbers that all labels give to a name, as in `x=0.25` or `u (t = 0.1 s)`."""
    found = [dict(_ASSIGNMENT.findall(label)) for label in labels]
    names = [name for name in found[0] if all(name in given for given in found)]
    numbers = {name: dialect.label_numbers([given[name] for given in found]) for name in names}
    return {name: values for name, values in numbers.items() if values is not None}


def _assigned(labels: Sequence[str], dialect: Dialect) -> Axis | None:
    found = _assignments(labels, dialect).items()
    return next((Axis(role_of(n), "the labels", v) for n, v in found if role_of(n) in _COORDINATES), None)


def quantities_over_time(labels: list[str], dialect: Dialect) -> tuple[list[Axis], np.ndarray] | None:
    """For labels such as `u (m/s) @ t=0.2, Re=100`: the axes that the columns fill, and their order."""
    given = _assignments(labels, dialect)
    clock = next((name for name in given if role_of(name) == "t"), None)
    if clock is None:
        return None
    stems = [re.split(r"\s*@|[\s_(,]*\b\w+\s*=", label)[0].strip() for label in labels]
    quantities = tuple(dict.fromkeys(stems))
    times, steps = np.unique(given.pop(clock), return_inverse=True)
    runs = np.unique(np.c_[np.zeros(len(labels)), *given.values()], axis=0, return_inverse=True)[1].ravel()
    places = np.c_[runs, steps, [quantities.index(stem) for stem in stems]]
    if not len(labels) == len(np.unique(places, axis=0)) == np.prod(places.max(0) + 1):
        return None
    order = np.lexsort(places.T[::-1]).reshape(places.max(0) + 1)
    return [Axis("s"), Axis("t", "the labels", times), Axis("c", labels=quantities)], order


def label_axis(
    path: Path, name: str, rows: list[Row], column: int, dialect: Dialect, notes: list[str]
) -> Axis:
    words = [row.words.get(column, "") for row in rows]
    if assigned := _assigned(words, dialect):
        return assigned
    dates = parse_dates(words)
    if role_of(name) not in _COORDINATES and not any(dates):
        notes.append(f"Column {column + 1} holds labels, and is left out.")
        return Axis()
    for date, word, row in zip(dates, words, rows, strict=True):
        if date is None:
            raise InputError(
                f"Line {row.line} of {path} holds {word[:30]!r} in column {column + 1}, which is neither a "
                "number nor a date that can be read in one way only. Write dates as 2024-01-31."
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
    return _assigned(names, dialect) or (Axis(role) if numbered else Axis("c", labels=tuple(names)))
