"""From the columns of a table, once their meaning is known, to variables."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchrom._checks import require_memory
from torchrom.data.readers._contents import Axis, Points, Variable, in_memory
from torchrom.data.readers._coordinates import monotonic
from torchrom.data.readers._names import SPACE, listed, split_unit
from torchrom.errors import InputError

Flags = tuple[str, np.ndarray]

# Columns that tell whether a vector is valid, and the values that say it is not.
_INVALID = {
    "chc": lambda values: values <= 0,
    "isvalid|valid|vtkvalidpointmask": lambda values: values == 0,
    "typevector|vectortype": lambda values: np.isin(values, (0, 2)),
}
# These words mean so only beside a velocity.
_INVALID_IN_PIV = {"flags?|mask|status": lambda values: values != 0}
_QUALITY = "sig2noise|s2n|snr|peakratio|correlationvalue|correlation"


@dataclass
class Columns:
    """One row per line of a table.

    Attributes:
        data: The values, with the axes `across` after the rows.
        names: Of the quantities in `data`.
        flags: A name, and which rows are invalid.
        repeats: Whether the program that wrote it may list a point twice with different values.
    """

    coordinates: list[Axis]
    data: np.ndarray
    across: list[Axis]
    names: list[str]
    flags: Flags | None
    lines: Sequence[int]
    repeats: bool = False


def marked_columns(
    labels: list[str], values: np.ndarray, program: str, notes: list[str]
) -> tuple[list[int], Flags | None]:
    """The columns that are no channels, and the rows that they flag."""
    words = [re.sub(r"[\s_-]", "", split_unit(label)[0].lower()) for label in labels]
    piv = {"u", "v"} <= set(words) or {"vx", "vy"} <= set(words) or {"velocityu", "velocityv"} <= set(words)
    rules = _INVALID | (_INVALID_IN_PIV if piv else {})
    flags = {
        index: rule(column) & np.isfinite(column)
        for index, (word, column) in enumerate(zip(words, values.real.T, strict=True))
        for pattern, rule in rules.items()
        if re.fullmatch(pattern, word) and np.array_equal(column, column.round(), equal_nan=True)
    }
    unused = [i for i, word in enumerate(words) if labels[i] == "_" or (piv and re.fullmatch(_QUALITY, word))]
    if marked := sorted({*flags, *unused}):
        notes.append(f"Columns that are no channels: {listed([labels[i] for i in marked])}.")
    if flags:
        return marked, (" or ".join(labels[i] for i in flags), np.any(list(flags.values()), axis=0))
    if program == "DaVis" and piv:
        velocity = [i for i, word in enumerate(words) if word in ("u", "v", "w")]
        return marked, ("being exactly zero", (values[:, velocity] == 0).all(axis=1))
    return marked, None


def leading_lattice(values: np.ndarray) -> int:
    """How many of the first columns hold every combination of their values once: 2, 3, or else 0."""
    for count in range(2, min(4, values.shape[1])):
        sizes = [len(np.unique(column)) for column in values.T[:count]]
        full = len(values) <= math.prod(sizes) <= 1.5 * len(values) and sorted(sizes)[-2] > 1
        if full and len(values) > 5 and len(np.unique(values[:, :count].real, axis=0)) == len(values):
            return count
    return 0


def variables_of(path: Path, given: Columns, points: Points | None = None) -> list[Variable]:
    """The whole table first, then each named column. `points` are the rows, if they come with cells."""
    for axis in given.coordinates:
        if len(bad := np.flatnonzero(~np.isfinite(np.asarray(axis.values)))):
            raise InputError(
                f"Line {given.lines[bad[0]]} of {path} has no finite value for the coordinate {axis.name}. "
                "Fill it in or delete the line."
            )
    axes, rows = ([Axis(points=points)], None) if points else _row_axes(path, given)

    def variable(name: str, values: np.ndarray, *across: Axis) -> Variable:
        if rows is not None:
            values = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[rows]
        return in_memory(path, name, values, axes=(*axes, *across))

    data, across, names = given.data, given.across, given.names
    if len(given.coordinates) > 1 and not across[0].role:
        across = [Axis("c", labels=tuple(names) if all(names) else ())]
    if data.shape[1:] == (1,) and across[0].values is None:
        variables = [variable(names[0] or "table", data[:, 0])]
    else:
        timed = across[-1].role == "t" and len(names) == 1
        variables = [variable(names[0] if timed and names[0] else "table", data, *across)]
        if across[-1].role == "c":
            variables += [variable(name, data[..., i], *across[:-1]) for i, name in enumerate(names)]
    flags = variable(given.flags[0], given.flags[1]) if given.flags else None
    return [replace(item, flags=flags, blank=_blank(given)) for item in variables]


def _blank(given: Columns) -> str:
    missing = ~np.isfinite(given.data.reshape(len(given.data), -1))
    stray = missing & ~missing.all(axis=0) & ~(missing.all(axis=1, keepdims=True) & (missing.shape[1] > 1))
    rows = np.flatnonzero(stray.any(axis=1))
    return f"Line {given.lines[rows[0]]} is the first with a missing value. " if len(rows) else ""


def _row_axes(path: Path, given: Columns) -> tuple[list[Axis], np.ndarray | None]:
    """The axes that the rows run over. If they are time and points, also the row at each, or -1."""
    known = given.coordinates
    space = [axis for axis in known if axis.role in SPACE]
    if len(known) < 2:
        values = np.asarray(known[0].values) if space else np.empty(0)
        shuffled = not monotonic(values) and (given.repeats or len(np.unique(values)) == len(values))
        return [Axis(points=Points(tuple(known)))] if shuffled else known or [Axis()], None
    places = np.stack([np.asarray(axis.values, float) for axis in known], 1)
    _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
    twin = first[which.ravel()]
    differs = ~np.isclose(given.data, given.data[twin], equal_nan=True).reshape(len(twin), -1).all(axis=1)
    if differs.any() and not given.repeats:
        row = int(differs.argmax())
        raise InputError(
            f"Line {given.lines[row]} of {path} gives other values for the point of line "
            f"{given.lines[twin[row]]}. Delete one, or name the column that tells them apart t or z."
        )
    time = next((axis for axis in known if axis.role == "t"), None)
    if time is None:
        return [Axis(points=Points(tuple(space)))], None
    times, steps = np.unique(np.asarray(time.values), return_inverse=True)
    sites, at = np.unique(np.delete(places, known.index(time), 1), axis=0, return_inverse=True)
    if len(times) * len(sites) > 2 * len(places):
        raise InputError(
            f"The points of {path} differ from time to time: its {len(places)} rows have {len(times)} times "
            f"and {len(sites)} places. Save one file per step, and set data.resample=true."
        )
    require_memory(16 * given.data.nbytes, f"Sorting {path.name}", "Save it as .npy or HDF5, which stream.")
    rows = np.full((len(times), len(sites)), -1)
    rows[steps, at.ravel()] = np.arange(len(places))
    columns = tuple(replace(axis, values=values) for axis, values in zip(space, sites.T, strict=True))
    axes = [replace(time, values=times), Axis(points=Points(columns))]
    return (axes, rows) if time is known[0] else (axes[::-1], rows.T)
