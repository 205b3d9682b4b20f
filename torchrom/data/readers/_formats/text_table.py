"""Delimited text: which rows and columns are coordinates, and which are data."""

import math
import re
from pathlib import Path

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, in_memory
from torchrom.data.readers._formats.text_cells import Row
from torchrom.data.readers._formats.text_labels import (
    column_axis,
    corner_roles,
    is_row_counter,
    label_axis,
    named_coordinates,
)
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._formats.text_rows import Table, listed, monotonic, not_a_number, read_table
from torchrom.data.readers._names import numbers_in, pattern_of, role_of
from torchrom.errors import InputError


def open_text(path: Path, options: TextOptions) -> Contents:
    notes: list[str] = []
    table = read_table(path, options, notes)
    header, rows = _best_header(table.headers), table.rows
    columns = _used_columns(table, header, notes)
    values = np.stack([row.values for row in rows])[:, columns]
    if header is None and _first_row_is_header(path, table, values, options):
        header, rows, values = rows[0], rows[1:], values[1:]
    if not values.size:
        raise InputError(f"{path} has a header but no data. Save it again with its data.")
    labels = [header.words.get(column, "") if header else "" for column in columns]
    numbers = header.values[columns].real if header else np.full(len(columns), np.nan)
    if header:
        notes.append(f"Line {header.line} is the header.")
        if header.numbers > len(header.words) and (bad := [i for i in header.words if i > columns[0]]):
            raise not_a_number(path, header.line, bad[0], header.words[bad[0]])

    axes = {
        i: Axis(role, labels[i], values[:, i].real) for i, role in named_coordinates(labels, options).items()
    }
    for i, column in enumerate(columns):
        if column in table.worded:
            axes[i] = label_axis(path, labels[i], rows, column, table.dialect, notes)
    unnamed = not any(axis.role for axis in axes.values()) and 0 not in axes
    if unnamed and _first_column_is_coordinate(path, values, header, labels, numbers, options):
        axes[0] = Axis(corner_roles(labels[0])[0], labels[0] or "the first column", values[:, 0].real)
    elif not unnamed and 0 not in axes and is_row_counter(labels[0], values[:, 0]):
        axes[0] = Axis()
    data = _data_columns([i for i in range(len(columns)) if i not in axes], labels, notes)
    row_axes, fields = _rows_as_axes(path, list(axes.values()), values[:, data], rows)
    names = [labels[i] for i in data]
    across = column_axis(path, header, names, numbers[data], corner_roles(labels[0])[1], table.dialect)
    if len(row_axes) > 1 and not across.role:
        across = Axis("c")

    if len(data) == 1 and across.values is None:
        variables = [in_memory(path, names[0] or "table", fields[..., 0], axes=row_axes)]
    else:
        variables = [in_memory(path, "table", fields, axes=(*row_axes, across))]
        if across.role == "c":
            notes.append(f"The columns of data are {listed(names)}, in that order.")
            variables += [
                in_memory(path, name, fields[..., i], axes=row_axes) for i, name in enumerate(names)
            ]
    return Contents.of(path, variables, notes=notes, default=[variables[0].name])


def _data_columns(data: list[int], labels: list[str], notes: list[str]) -> list[int]:
    """Columns such as u1, u10, u2 in the order of their numbers."""
    if len({pattern_of(labels[i]) for i in data}) > 1 or any(re.search(r"[=.,-]", labels[i]) for i in data):
        return data
    ordered = sorted(data, key=lambda i: numbers_in(labels[i]))
    if ordered != data:
        notes.append(
            f"The columns are put in the order of their numbers: {listed([labels[i] for i in ordered])}."
        )
    return ordered


def _rows_as_axes(
    path: Path, columns: list[Axis], data: np.ndarray, rows: list[Row]
) -> tuple[tuple[Axis, ...], np.ndarray]:
    """The axes that the rows run over, given the coordinate columns, and the data shaped to them."""
    known = [axis for axis in columns if axis.role] or [axis for axis in columns if axis.values is not None]
    for axis in known:
        if len(bad := np.flatnonzero(~np.isfinite(np.asarray(axis.values)))):
            raise InputError(
                f"Line {rows[bad[0]].line} of {path} has no finite value for the coordinate {axis.name}. "
                "Fill it in or delete the line."
            )
    return _pivot(path, known, data) if len(known) > 1 else (tuple(known) or (Axis(),), data)


def _best_header(headers: list[Row]) -> Row | None:
    """Of several rows above the data, such as a title, names and units, the one that says most."""

    def merit(row: Row) -> tuple[bool, bool, int]:
        named = any(role_of(word) for word in row.words.values())
        return row.numbers > len(row.words), named, len(set(row.words.values()))

    return max(reversed(headers), key=merit, default=None)


def _used_columns(table: Table, header: Row | None, notes: list[str]) -> list[int]:
    """An empty column is a margin or a spacer. Between data with no header, it can only be missing points."""
    width = len(table.rows[0].values)
    empty = frozenset.intersection(*(row.empty for row in [*table.rows, *filter(None, [header])]))
    used = [index for index in range(width) if index not in empty]
    columns = used if header else list(range(used[0], used[-1] + 1))
    if len(columns) < width:
        notes.append(
            f"Empty columns are left out: {listed([i + 1 for i in range(width) if i not in columns])}."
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
    if 0 in table.worded:
        corner = table.rows[0].words.get(0)
        if corner is None or role_of(corner) or all(corner_roles(corner)):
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
        if len(rest) == 1 and len(labels) > 2 and labels[0]:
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


def _pivot(path: Path, columns: list[Axis], data: np.ndarray) -> tuple[tuple[Axis, ...], np.ndarray]:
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
    return tuple(axes), data[np.argsort(places)].reshape(*shape, -1)
