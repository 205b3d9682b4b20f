"""Putting every variable of a series on one lattice: its own, or the one that `data.resample` asks for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchrom._checks import per_axis, require_memory, whole_number
from torchrom.data.readers._contents import Axis, Points, Variable
from torchrom.data.readers._interpolation import along_axis, from_points, loss
from torchrom.data.readers._lattice import Transfer, lattice_of, points_position, spanned
from torchrom.data.readers._names import SPACE, override
from torchrom.data.readers._window import box_per_axis
from torchrom.errors import InputError

RESAMPLE = "Set data.resample=true, or give sizes as in data.resample=[128,64], to interpolate onto one grid."


class Placement:
    """The first member of a series settles the grid that is resampled on.

    Attributes:
        box: The user's box, or None once that grid has been fitted into it.
    """

    def __init__(self, resample: Any = None, box: Any = None, periodic: Any = None) -> None:
        self.resample = resample is not None and resample is not False
        self.box, self._periodic = box, periodic
        self._sizes = None if resample is True or not self.resample else resample
        self._target: dict[str, Axis] = {}
        self._known: list[tuple[Points, Transfer, bool]] = []
        self._interpolated: list[tuple[Variable, int, Transfer, np.ndarray]] = []

    def placed(self, variable: Variable, notes: list[str] | None = None) -> Variable:
        """The variable with the axes of a lattice in place of its axis of points, if it has one."""
        position = points_position(variable)
        if position is None or (points := variable.axes[position].points) is None:
            return variable
        known = next((entry for entry in self._known if _same(entry[0], points)), None)
        if known is None:
            known = (points, *self._transfer(points, variable))
            self._known = [known, *self._known[:1]]
        points, transfer, exact = known
        if notes is not None:
            kind = "cells" if points.on_cells else "points"
            shape = " × ".join(str(size) for size in transfer.shape if size > 1)
            holes = f" with {transfer.holes.sum():,} holes" * bool(transfer.holes.any())
            outcome = f"form a lattice of {shape}{holes}" if exact else f"are resampled on {shape}"
            notes.append(f"The {variable.shape[position]:,} {kind} {outcome}.")
            if exact and (repeats := variable.shape[position] - (~transfer.holes).sum()):
                notes.append(f"{repeats:,} of them repeat another's place, where the mean is taken.")
            if not exact:
                self._record(variable, position, transfer, points.positions)
        return transfer.applied(variable, position)

    def _record(self, variable: Variable, position: int, transfer: Transfer, positions: np.ndarray) -> None:
        # Every step brings its own copy of the mesh, which must not be kept.
        if self._interpolated and self._interpolated[-1][2] is transfer:
            positions = self._interpolated[-1][3]
        axes = tuple(replace(axis, points=None) for axis in variable.axes)
        self._interpolated.append((replace(variable, axes=axes, flags=None), position, transfer, positions))

    def _transfer(self, points: Points, variable: Variable) -> tuple[Transfer, bool]:
        if self._sizes is None and not self._target and (lattice := lattice_of(points, variable)):
            return lattice, True
        columns = dict(zip(points.columns, spanned(points), strict=True))
        if not self._target:
            count = len(points.positions)
            wide = sorted((axis for axis in columns if columns[axis]), key=lambda axis: axis.role)
            if not self.resample:
                raise InputError(
                    f"The {count:,} {'cells' if points.on_cells else 'points'} of {variable} do not form a "
                    "rectilinear lattice. To interpolate them onto a grid, set data.resample=true, or give "
                    f"its sizes, such as {override('data.resample', _sizes_for(wide, count))}."
                )
            self._settle(wide, _sizes_for(wide, count), keep=False)
        elif (lattice := lattice_of(points, variable)) and all(
            size == 1 or (axis.role in self._target and coincide(axis, self._target[axis.role]))
            for axis, size in zip(lattice.axes, lattice.shape, strict=True)
        ):
            return lattice, True
        flat = [Axis(axis.role, axis.name, np.asarray(axis.values)[:1]) for axis in columns]
        axes = [self._target.get(axis.role, axis) for axis in flat]
        try:
            transfer = from_points(points, axes, variable.path)
        except InputError:
            raise
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"The points of {variable} cannot be interpolated ({str(error).splitlines()[0][:100]}). "
                "Check that they fill an area or a volume along the axes."
            ) from error
        if transfer.holes.all():
            raise InputError(
                f"No point of the grid lies inside the mesh of {variable}. Check data.box, and that the mesh "
                "fills an area or a volume along the axes."
            )
        return transfer, False

    def _settle(self, axes: Sequence[Axis], sizes: Sequence[int], keep: bool) -> None:
        """Equal cells over the extent of `axes`. If `keep`, an axis that is so already stays as it is."""
        if self._sizes is not None:
            given = per_axis("data.resample", self._sizes, len(axes))
            sizes = [whole_number("Each size in data.resample", size, 2) for size in given]
        require_memory(400 * math.prod(sizes), "Resampling", "Give smaller sizes in data.resample.")
        for axis, size, limits in zip(axes, sizes, box_per_axis(self.box, len(axes)), strict=True):
            values = np.asarray(axis.values, float)
            steps = np.diff(values)
            if keep and limits is None and size == len(values) and np.ptp(steps) < 0.01 * abs(steps[0]):
                self._target[axis.role] = axis
                continue
            lower, upper = _extent(axis)
            if limits is not None:
                lower, upper, size = (
                    max(lower, limits[0]),
                    min(upper, limits[1]),
                    size if np.ptp(limits) else 1,
                )
                if lower > upper:
                    raise InputError(
                        f"data.box misses the data, in which {axis.role} runs from {_extent(axis)[0]:g} to "
                        f"{_extent(axis)[1]:g}. Give limits in the file's coordinates."
                    )
            elif keep and self._wraps(axis, axes):
                raise InputError(
                    f"data.resample cannot change the periodic axis {axis.role}. Give it its own size "
                    f"{len(values)}, and thin it with data.stride."
                )
            centres = lower + (np.arange(size) + 0.5) * (upper - lower) / size
            self._target[axis.role] = Axis(axis.role, "data.resample", centres, axis.unit)
        self.box = None

    def _wraps(self, axis: Axis, axes: Sequence[Axis]) -> bool:
        flags = self._periodic if isinstance(self._periodic, Sequence) else [self._periodic] * len(axes)
        stated = dict(zip((other.role for other in axes), flags, strict=False)).get(axis.role)
        return bool(axis.periodic if stated is None else stated)

    def aligned(self, variables: list[Variable], recorded: int) -> list[Variable]:
        """The channels of one member on the common grid. The first `recorded` count for the error."""
        if not self.resample:
            return variables
        roles = [role for role in SPACE if any(item.size(role) > 1 for item in variables)]
        lines = {role: _staggered_lines(variables, role) for role in roles}
        if not self._target:
            # The points that lie inside all the others are the cell centres.
            inner = [min(lines[role], key=_reach) for role in roles]
            differ = any(not coincide(axis, lines[role][0]) for role in roles for axis in lines[role])
            if self._sizes is None and (differ or any(axis.walls for axis in inner)):
                self._target = dict(zip(roles, inner, strict=True))
            else:
                self._settle(inner, [len(np.asarray(axis.values)) for axis in inner], keep=True)
        result = []
        for number, variable in enumerate(variables):
            for position, role in enumerate(axis.role for axis in variable.axes):
                if role not in roles or role not in self._target:
                    continue
                source, target = lines[role][number], self._target[role]
                if not coincide(source, target):
                    values = np.asarray(source.values, float)
                    wraps = self._wraps(source, list(self._target.values()))
                    period = np.ptp(values) * len(values) / (len(values) - 1) if wraps else None
                    transfer = along_axis(values, target, period)
                    if number < recorded:
                        self._record(variable, position, transfer, values[:, None])
                    variable = transfer.applied(variable, position)
                else:
                    axes = (*variable.axes[:position], source, *variable.axes[position + 1 :])
                    variable = replace(variable, axes=axes)
            result.append(variable)
        return result

    def report(self, notes: list[str]) -> None:
        """Measure the error of interpolation on a few snapshots."""
        names = list(dict.fromkeys(variable.name for variable, *_ in self._interpolated))
        errors = []
        for name in names[:: max(1, len(names) // 12)]:
            entries = [entry for entry in self._interpolated if entry[0].name == name]
            for variable, position, transfer, positions in entries[:: -max(1, len(entries) // 6)]:
                steps = [
                    1 if axis.role in ("c", *SPACE) or p == position else max(1, size // 3)
                    for p, (axis, size) in enumerate(zip(variable.axes, variable.shape, strict=True))
                ]
                key = tuple(slice((n - 1) % k, None, k) for n, k in zip(variable.shape, steps, strict=True))
                values = np.moveaxis(variable.read(key), position, 0).reshape(len(positions), -1)
                errors.append(loss(transfer, positions, values))
        if measured := [error for error in errors if np.isfinite(error)]:
            notes.append(
                f"The interpolation error is up to {100 * max(measured):.2g} % of a field's variation, "
                "measured on a few snapshots by interpolating back to the file's points."
            )
        elif errors:
            notes.append("The interpolation error is unknown, since no point of the file lies on the grid.")


def coincide(axis: Axis, other: Axis) -> bool:
    """Whether two axes have the same points, within 1 % of a cell."""
    ours, theirs = np.asarray(axis.values, float), np.asarray(other.values, float)
    if ours.shape != theirs.shape:
        return False
    return len(ours) < 2 or not (abs(ours - theirs) > 0.01 * abs(np.gradient(theirs))).any()


def _same(points: Points, other: Points) -> bool:
    return points is other or (
        points.on_cells == other.on_cells and np.array_equal(points.positions, other.positions)
    )


def _extent(axis: Axis) -> tuple[float, float]:
    return axis.walls or (float(np.min(np.asarray(axis.values))), float(np.max(np.asarray(axis.values))))


def _reach(axis: Axis) -> tuple[int, float]:
    return len(np.asarray(axis.values)), -float(np.min(np.asarray(axis.values)))


def _sizes_for(axes: Sequence[Axis], count: int) -> list[int]:
    """About `count` cells in all, about as wide along each axis."""
    widths = np.array([np.ptp(_extent(axis)) for axis in axes])
    cell = (widths.prod() / count) ** (1 / len(widths))
    return np.round(widths / cell).clip(2, count).astype(int).tolist()


def _staggered_lines(variables: list[Variable], role: str) -> list[Axis]:
    """Each variable's points along an axis. Of n and n + 1 points, the latter are the faces of the former."""
    axes = [variable.axis(role) or Axis(role) for variable in variables]
    sizes = [variable.size(role) for variable in variables]
    placed = [np.asarray(axis.values, float) for axis in axes if axis.values is not None]
    known = max(placed, key=len, default=np.arange(min(sizes)) + 0.5)
    middles = (known[1:] + known[:-1]) / 2
    faces = np.r_[2 * known[:1] - middles[:1], middles, 2 * known[-1:] - middles[-1:]]
    by_size = {len(known) - 1: middles, len(known): known, len(known) + 1: faces}
    lines = []
    for axis, size, variable in zip(axes, sizes, variables, strict=True):
        if axis.values is None or np.array_equal(axis.values, known[:-1]):
            if size not in by_size or size < 2:
                raise InputError(
                    f"{variable} has no {role} coordinates to be resampled by. Save them with it."
                )
            axis = replace(axis, name=axis.name or "the cell numbers", values=by_size[size])
        lines.append(axis)
    return lines
