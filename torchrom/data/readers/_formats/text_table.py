"""Delimited text: which rows and columns are coordinates, and which are data."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchrom.data.readers._contents import Axis, Contents
from torchrom.data.readers._coordinates import monotonic
from torchrom.data.readers._formats.tecplot import is_tecplot, open_tecplot
from torchrom.data.readers._formats.text_cells import Row
from torchrom.data.readers._formats.text_columns import Columns, leading_lattice, marked_columns, variables_of
from torchrom.data.readers._formats.text_headers import stated_labels
from torchrom.data.readers._formats.text_labels import (
    column_axis,
    corner_roles,
    is_row_counter,
    label_axis,
    named_coordinates,
    quantities_over_time,
)
from torchrom.data.readers._formats.text_lines import TextOptions, read_lines
from torchrom.data.readers._formats.text_rows import Table, not_a_number, read_table
from torchrom.data.readers._names import listed, numbers_in, override, pattern_of, role_of, split_unit
from torchrom.errors import InputError


def open_text(path: Path, options: TextOptions) -> Contents:
    notes: list[str] = []
    lines, comments = read_lines(path, options, notes)
    if is_tecplot(lines):
        return open_tecplot(path, lines, options, notes)
    table = read_table(path, lines, comments, options, notes)
    header, rows = _best_header(table.headers), table.rows
    columns = _used_columns(table, header, notes)
    values = np.stack([row.values for row in rows])[:, columns]
    program, stated = stated_labels(path, lines, comments, values, options, notes)
    if stated:
        header = Row(
            0, np.full(columns[-1] + 1, np.nan), dict(zip(columns, stated, strict=True)), frozenset()
        )
    elif header is None and _first_row_is_header(path, table, values, options):
        header, rows, values = rows[0], rows[1:], values[1:]
    if not values.size:
        raise InputError(f"{path} has a header but no data. Save it again with its data.")
    labels = [header.words.get(column, "") if header else "" for column in columns]
    numbers = header.values[columns].real if header else np.full(len(columns), np.nan)
    if header and not stated:
        notes.append(f"Line {header.line} is the header.")
        if header.numbers > len(header.words) and (bad := [i for i in header.words if i > columns[0]]):
            raise not_a_number(path, header.line, bad[0], header.words[bad[0]])

    axes = {
        i: Axis(role, split_unit(labels[i])[0], values[:, i].real, split_unit(labels[i])[1])
        for i, role in named_coordinates(labels, values, options).items()
    }
    for i, column in enumerate(columns):
        if column in table.worded:
            axes[i] = label_axis(path, labels[i], rows, column, table.dialect, notes)
    named = any(axis.role for axis in axes.values())
    if (
        not named
        and 0 not in axes
        and _first_column_is_coordinate(path, values, header, labels, numbers, options)
    ):
        axes[0] = Axis(corner_roles(labels[0])[0], labels[0] or "the first column", values[:, 0].real)
    leading = range(max(axes, default=0) + 1) if named else ()
    axes |= {i: Axis() for i in leading if i not in axes and is_row_counter(labels[i], values[:, i])}
    marked, flags = marked_columns(labels, values, program, notes)
    data = _data_columns([i for i in range(len(columns)) if i not in axes and i not in marked], labels, notes)
    if not data:
        raise InputError(f"{path} has no column of data beside {listed(labels)}. Save it with its data.")
    names, fields = [labels[i] for i in data], values[:, data]
    across = [column_axis(path, header, names, numbers[data], corner_roles(labels[0])[1], table.dialect)]
    if across[0].role == "t" and (found := quantities_over_time(names, table.dialect)):
        kept = [size > 1 or axis.role == "t" for axis, size in zip(found[0], found[1].shape, strict=True)]
        across = [axis for axis, keep in zip(found[0], kept, strict=True) if keep]
        fields = fields[:, found[1].reshape(np.array(found[1].shape)[kept])]
        names = list(found[0][2].labels)
    known = [axis for axis in axes.values() if axis.role] or [
        a for a in axes.values() if a.values is not None
    ]
    given = Columns(known, fields, across, names, flags, [row.line for row in rows], repeats=bool(program))
    variables = variables_of(path, given)
    if not (named or across[0].values is not None):
        doubt = _doubt(path, table, header, values)
        variables = [replace(variable, doubt=doubt) for variable in variables]
    return Contents.of(path, variables, notes=notes, default=[variables[0].name])


def _doubt(path: Path, table: Table, header: Row | None, values: np.ndarray) -> str:
    """Why a table without known coordinates is not simply a matrix, if it may be something else."""
    width = values.shape[1]
    if count := leading_lattice(values):
        example = [*"xyz"[:count], *("uvw"[i] if i < 3 else f"c{i}" for i in range(min(width - count, 8)))]
        return (
            f"The first {count} columns of {path} look like the coordinates of points, but no header names "
            f"them so. Name all {width} columns, as in {override('data.columns', example)}, or give "
            "data.axes if it is a plain matrix."
        )
    line = table.preamble
    if line is None or (width == 1 and header and header.line == line.number):
        return ""
    return (
        f"Line {line.number} of {path} ({line.text[:40]!r}) starts a header that names no coordinates, so "
        f"the layout of the {len(values)} × {width} numbers is not guessed. Name the columns, as in "
        "data.columns=[x,y,u,v], or give the axes of rows and columns, as in data.axes=yx, tx or xc."
    )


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
