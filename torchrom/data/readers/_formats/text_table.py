"""Delimited text: which rows and columns are coordinates, and which are data."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, in_memory
from torchrom.data.readers._formats.text_cells import Dialect, Row
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._formats.text_rows import Table, monotonic, read_table
from torchrom.data.readers._names import SPACE, pattern_of, role_of
from torchrom.errors import InputError

_COORDINATES = ("t", *SPACE)
_ASSIGNMENT = re.compile(r"([A-Za-z]+)\s*=\s*([-+]?[\d.,]+(?:[eE][-+]?\d+)?)")


def open_text(path: Path, options: TextOptions) -> Contents:
    notes: list[str] = []
    table = read_table(path, options, notes)
    header = _best_header(table.headers)
    columns = _used_columns(table, header, notes)
    values = np.stack([row.values for row in table.rows])[:, columns]
    first_words = [row.words.get(columns[0], "") for row in table.rows]
    lines = [row.line for row in table.rows]
    if header is None and _first_row_is_header(path, table, values, options):
        header, values, first_words, lines = table.rows[0], values[1:], first_words[1:], lines[1:]
    if not values.size:
        raise InputError(f"{path} has a header but no data. Save it again with its data.")
    labels = [header.words.get(i, "") if header else "" for i in columns]
    numbers = header.values[columns].real if header else np.full(len(columns), np.nan)
    if header:
        notes.append(f"Line {header.line} is the header.")

    named = _named_coordinates(labels, options)
    axes = {i: Axis(role, labels[i], values[:, i].real) for i, role in named.items()}
    if table.labelled:
        axes[0] = _label_axis(path, labels[0], first_words, lines, table.dialect, notes)
    elif not axes and _first_column_is_coordinate(path, values, header, labels, numbers, options):
        axes[0] = Axis(_corner_roles(labels[0])[0], labels[0] or "the first column", values[:, 0].real)
    counters = [0] if axes and 0 not in axes and header and _is_row_counter(labels[0], values[:, 0]) else []
    data = [i for i in range(len(columns)) if i not in axes and i not in counters]
    placed = [axis for axis in axes.values() if axis.role]
    if len(placed) > 1:
        row_axes, fields = _pivot(path, placed, values[:, data])
    else:
        row_axes, fields = placed or list(axes.values()) or [Axis()], values[:, data]

    names = [labels[i] for i in data]
    across = _column_axis(path, header, names, numbers[data], _corner_roles(labels[0])[1], table.dialect)
    if len(placed) > 1 and not across.role:
        across = Axis("c")
    if len(data) == 1 and across.values is None:
        whole = in_memory(path, names[0] or "table", fields[..., 0], axes=tuple(row_axes))
    else:
        whole = in_memory(path, "table", fields, axes=(*row_axes, across))
    parts = [
        in_memory(path, name, fields[..., i], axes=tuple(row_axes))
        for i, name in enumerate(names)
        if name and across.role == "c"
    ]
    return Contents.of(path, [*parts, whole], notes=notes, default=[whole.name])


def _best_header(headers: list[Row]) -> Row | None:
    """Of several rows above the data, such as a title, names and units, the one that says most."""

    def merit(row: Row) -> tuple[bool, bool, int]:
        coordinates = row.numbers > len(row.words)
        return coordinates, any(role_of(word) for word in row.words.values()), len(set(row.words.values()))

    return max(reversed(headers), key=merit, default=None)


def _used_columns(table: Table, header: Row | None, notes: list[str]) -> list[int]:
    """An empty column is a margin or a spacer. Between data with no header, it can only be missing points."""
    width = len(table.rows[0].values)
    empty = frozenset.intersection(*(row.empty for row in [*table.rows, *filter(None, [header])]))
    used = [index for index in range(width) if index not in empty]
    columns = used if header else list(range(used[0], used[-1] + 1))
    if len(columns) < width:
        notes.append(
            f"Empty columns are left out: {', '.join(str(i + 1) for i in range(width) if i not in columns)}."
        )
    return columns


def _looks_like_coordinate(values: np.ndarray) -> bool:
    """Whether the first row stands apart from the next as coordinates would: evenly spaced, or far off."""
    if min(values.shape) < 2 or values.shape[1] < 3 or not monotonic(values[0]):
        return False
    first, second = values[:2].real
    with np.errstate(all="ignore"):
        even = [
            np.ptp(np.diff(row)) <= 0.05 * abs(row[1] - row[0]) and row[1] != row[0]
            for row in (first, second)
        ]
        apart = len(values) > 2 and abs(first - second).max() > 10 * abs(second - values[2]).max()
    return bool((even[0] and not even[1]) or (apart and not monotonic(second)))


def _first_row_is_header(path: Path, table: Table, values: np.ndarray, options: TextOptions) -> bool:
    if options.header is not None:
        return options.header
    if min(values.shape) < 2:
        return False
    if table.labelled:
        corner = table.rows[0].words.get(0)
        if corner is None or role_of(corner) or all(_corner_roles(corner)):
            return True
    elif np.isnan(values[0, 0]) and monotonic(values[0, 1:]) and monotonic(values[1:, 0]):
        return True
    if _looks_like_coordinate(values[:, 1:] if values.shape[1] > 3 else values):
        raise InputError(
            f"Line {table.rows[0].line} of {path} could be coordinates or data: it is in order, unlike the "
            "next. " + options.remedy("Set data.header=true if it is coordinates, or data.header=false.")
        )
    return False


def _first_column_is_coordinate(
    path: Path,
    values: np.ndarray,
    header: Row | None,
    labels: list[str],
    numbers: np.ndarray,
    options: TextOptions,
) -> bool:
    if options.coordinate_column is not None or len(labels) < 2:
        return bool(options.coordinate_column) and len(labels) > 1
    if header is not None:
        rest = set(map(pattern_of, labels[1:]))
        if np.isnan(numbers[0]) and not labels[0]:
            return True
        if len(rest) == 1 and (len(labels) > 2 or not labels[1]) and labels[0]:
            return pattern_of(labels[0]) not in rest
        if monotonic(numbers) and not options.header and not monotonic(values[:, 0]):
            return False
    if _looks_like_coordinate(values.T):
        raise InputError(
            f"The first column of {path} could be coordinates or data: it is in order, unlike the next. "
            + options.remedy(
                "Set data.coordinate_column=true if it is coordinates, or data.coordinate_column=false."
            )
        )
    return False


def _named_coordinates(labels: list[str], options: TextOptions) -> dict[int, str]:
    """The columns whose names are those of coordinates. After the first column, T is a temperature."""
    named: dict[int, str] = {}
    for index, label in enumerate(labels):
        role = "" if index and re.match(r"T\b", label) else role_of(label)
        if role in _COORDINATES and role not in named.values() and not all(_corner_roles(label)):
            named[index] = role
    if len(named) == len(labels):
        named.popitem()
    return {index: role for index, role in named.items() if index or options.coordinate_column is not False}


def _corner_roles(corner: str) -> tuple[str, str]:
    """A corner cell `t\\x` names the rows and the columns."""
    roles = [role_of(part) for part in re.split(r"[\\/|]", corner)]
    both = len(roles) == 2 and roles[0] != roles[1] and all(role in _COORDINATES for role in roles)
    return (roles[0], roles[1]) if both else ("", "")


def _is_row_counter(label: str, values: np.ndarray) -> bool:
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


def _label_axis(
    path: Path, name: str, words: list[str], lines: list[int], dialect: Dialect, notes: list[str]
) -> Axis:
    if assigned := _assigned(words, dialect):
        return assigned
    dates = [_date(word) for word in words]
    if role_of(name) not in _COORDINATES and not any(dates):
        notes.append("The first column holds labels, and is left out.")
        return Axis()
    for date, word, line in zip(dates, words, lines, strict=True):
        if date is None:
            raise InputError(
                f"Line {line} of {path} starts with {word[:30]!r}, which is neither a number nor a date "
                "with the year first. Write dates as 2024-01-31 or 2024-01-31T12:00:00."
            )
    known = [date for date in dates if date]
    seconds = np.array([(date - min(known)).total_seconds() for date in known])
    return Axis("t", name or "the first column", seconds, f"seconds since {min(known):%Y-%m-%d %H:%M:%S}")


def _date(word: str) -> datetime | None:
    iso = re.sub(r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)", lambda m: f"{m[1]}-{m[2]:0>2}-{m[3]:0>2}", word)
    try:
        date = datetime.fromisoformat(iso.removesuffix(" UTC"))
    except ValueError:
        return None
    return date.astimezone(UTC) if date.tzinfo else date.replace(tzinfo=UTC)


def _column_axis(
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


def _pivot(path: Path, columns: list[Axis], data: np.ndarray) -> tuple[list[Axis], np.ndarray]:
    """A table with one row per point, such as t, x, u, as an array with one axis per coordinate."""
    found = [np.unique(np.asarray(axis.values), return_inverse=True) for axis in columns]
    shape = tuple(len(values) for values, _ in found)
    whole = math.prod(shape) == len(data)
    places = np.ravel_multi_index([inverse for _, inverse in found], shape) if whole else np.empty(0, int)
    if len(np.unique(places)) != len(data):
        counts = ", ".join(f"{size} values of {axis.name}" for axis, size in zip(columns, shape, strict=True))
        raise InputError(
            f"The {len(data)} rows of {path} do not fill a grid with its {counts}. Give each point exactly "
            "once, with nan where there is no data, or interpolate onto a uniform grid."
        )
    axes = [
        Axis(axis.role, axis.name, values, axis.unit)
        for axis, (values, _) in zip(columns, found, strict=True)
    ]
    return axes, data[np.argsort(places)].reshape(*shape, -1)
