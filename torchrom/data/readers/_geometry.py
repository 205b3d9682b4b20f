"""From a file's coordinates to a grid and increasing times."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrom._checks import per_axis
from torchrom.data.readers._contents import Axis
from torchrom.data.readers._coordinates import monotonic
from torchrom.data.readers._names import override
from torchrom.data.readers._survey import Survey
from torchrom.errors import InputError
from torchrom.grid import Grid


def build_grid(
    axes: Sequence[Axis],
    shape: tuple[int, ...],
    survey: Survey,
    periodic: Any,
    endpoint: Any,
    bounds: Any,
    notes: list[str],
) -> tuple[Grid, tuple[slice, ...]]:
    """The grid, and for each axis the slice of the stored points that lies on it."""
    stated, repeats = (
        _flags("data.periodic", periodic, len(axes)),
        _flags("data.endpoint", endpoint, len(axes)),
    )
    wraps = [bool(axis.periodic if flag is None else flag) for axis, flag in zip(axes, stated, strict=True)]
    if any(repeats) and not any(wrap and repeat for wrap, repeat in zip(wraps, repeats, strict=True)):
        raise InputError(
            "data.endpoint=true drops the repeated end of a periodic axis. Set data.periodic too."
        )
    points, cuts, limits = [], [], []
    uneven = False
    for index, (axis, size) in enumerate(zip(axes, shape, strict=True)):
        line, even = np.arange(size) + 0.5, True
        if axis.values is not None and bounds is None:
            line, even = _ascending(axis, axis.values, notes)
        descending = axis.values is not None and bool(axis.values[0] > axis.values[-1])
        if descending:
            notes.append(f"{axis.role} is stored descending, and is reversed.")
        repeat = repeats[index]
        if (
            wraps[index]
            and size > 2
            and (survey.repeats_end(index, axis.role, notes) if repeat is None else repeat)
        ):
            notes.append(f"The last point of {axis.role} repeats the first, and is dropped (data.endpoint).")
            size -= 1
            cuts.append(slice(None, 0, -1) if descending else slice(size))
        else:
            cuts.append(slice(None, None, -1 if descending else 1))
        points.append(line[:size])
        limits.append(_limits(line, size, even, axis.walls))
        uneven |= not even
    try:
        if uneven:
            grid = Grid.from_points(points, wraps, limits)
        else:
            grid = Grid(list(map(len, points)), limits if bounds is None else bounds, wraps)
    except InputError as error:
        raise InputError(f"data.bounds is [LOWER,UPPER], or one such pair per axis. {error}") from error
    for index, axis in enumerate(axes):
        notes.append(_describe(grid, index, axis, bounds is not None, stated[index] is not None))
    if any(flag is None and axis.periodic is None for axis, flag in zip(axes, stated, strict=True)):
        each = override("data.periodic", ["true", *["false"] * (len(axes) - 1)])
        notes.append(
            f"If the domain wraps round, set data.periodic=true{f' or, say, {each}' * (len(axes) > 1)}."
        )
    return grid, tuple(cuts)


def _limits(
    line: np.ndarray, size: int, even: bool, walls: tuple[float, float] | None
) -> tuple[float, float]:
    """The ends of an axis that keeps the first `size` points of `line`."""
    if even:
        spacing = (line[-1] - line[0]) / (len(line) - 1)
        return float(line[0] - spacing / 2), float(line[0] + (size - 0.5) * spacing)
    if size < len(line):  # The repeated end gives the period.
        half = (line[-1] - line[-2]) / 2
        return float(line[0] - half), float(line[-1] - half)
    return walls or (float(1.5 * line[0] - line[1] / 2), float(1.5 * line[-1] - line[-2] / 2))


def _flags(name: str, value: Any, ndim: int) -> tuple[bool | None, ...]:
    flags = per_axis(name, value, ndim)
    if any(flag is not None and not isinstance(flag, bool | np.bool_) for flag in flags):
        raise InputError(f"{name} must be true or false, for all axes or each, but got {value!r}.")
    return flags


def _describe(grid: Grid, index: int, axis: Axis, given_bounds: bool, given_periodic: bool) -> str:
    lower, upper = grid.bounds[index]
    extent = f"of size {grid.spacing[index]:.6g} on [{lower:.6g}, {upper:.6g}]"
    if grid.nodes[index]:
        widths = grid.widths(index)
        extent = f"of uneven size, {widths.min():.4g} to {widths.max():.4g}, on [{lower:.6g}, {upper:.6g}]"
    if given_bounds:
        extent += ", from data.bounds"
    elif axis.values is None:
        extent = "of size 1, for want of coordinates (see data.bounds)"
    else:
        extent += f", from {axis.name}" + (f" in {axis.unit}" if axis.unit else "")
    kind = "periodic" if grid.periodic[index] else "bounded"
    if not given_periodic:
        kind = "taken as bounded" if axis.periodic is None else f"{kind}, as the file states"
    return f"{axis.role} has {grid.shape[index]} cells {extent}, and is {kind}."


def _even(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Evenly spaced values between the same ends, and how far round-off alone may put `values` from them."""
    # A float32 0.1 was meant as 0.1, which its shortest decimal form recovers.
    even = np.linspace(float(str(values[0])), float(str(values[-1])), len(values))
    precision = np.finfo(values.dtype).eps if values.dtype.kind == "f" else 0
    return even, min(4 * float(precision) * abs(even).max(), abs(even[1] - even[0]) / 4)


def _ascending(axis: Axis, stored: np.ndarray, notes: list[str]) -> tuple[np.ndarray, bool]:
    """The coordinates from low to high, and whether they are evenly spaced."""
    values = stored.astype(float)
    steps = np.diff(values)
    if not monotonic(values):
        wrong = ~np.isfinite(values) | np.r_[False, ~(steps * steps[0] > 0)]
        raise InputError(
            f"The coordinate {axis.name} neither ascends nor descends throughout: entry {wrong.argmax()} "
            f"(counting from 0) is {values[wrong.argmax()]:g}. Sort the points, give data.shape if the field "
            "is flattened, or set data.bounds=[LOWER,UPPER] to ignore the coordinate."
        )
    even, round_off = _even(stored)
    spacing, deviation = abs(even[-1] - even[0]) / (len(even) - 1), abs(values - even).max()
    if deviation > max(round_off, 1e-3 * spacing):
        # Coordinates that were printed with few decimals are off by up to one unit of the last.
        units = [10.0**-d for d in range(2, 9) if np.allclose(values, values.round(d), rtol=1e-12, atol=0)]
        if deviation > max(0.01 * spacing, min(units[0] if units else 0, spacing / 4)):
            return np.sort(values), False
        notes.append(
            f"{axis.name} is within {100 * deviation / spacing:.1f} % of a cell of uniform, and taken so."
        )
    return np.sort(even), True


def build_times(
    axis: Axis, numbers: range, interval: float | None, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """Increasing times for the steps with these numbers, and whether they are stored from last to first."""
    steps = len(numbers)
    stored = axis.values if axis.values is not None and len(axis.values) == steps else None
    backwards = stored is not None and steps > 1 and bool((stored[1:] < stored[:-1]).all())
    if backwards:
        notes.append("Time is stored descending, and is reversed.")
    if interval is not None:
        notes.append(f"{steps} times are {interval:g} apart, from data.interval.")
        return interval * np.array(numbers), backwards
    if stored is None:
        notes.append(f"{steps} times are numbered from 0, for want of a time coordinate (see data.interval).")
        return np.array(numbers, float), False
    stored = stored[::-1] if backwards else stored
    times = stored.astype(float)
    wrong = ~np.isfinite(times)
    wrong[1:] |= times[1:] <= times[:-1]
    if wrong.any():
        index = int(wrong.argmax())
        raise InputError(
            f"The times in {axis.name} must increase, but entry {index} (counting from 0) is {times[index]:g}"
            f"{f', after {times[index - 1]:g}' * (index > 0)}. Sort the snapshots and remove repeats, or set "
            "data.interval to ignore these times."
        )
    spacing = ""
    if steps > 1:
        even, round_off = _even(stored)
        step = even[1] - even[0]
        if abs(times - even).max() <= max(round_off, 1e-4 * step):
            times, spacing = even, f" in steps of {step:.6g}"
        else:
            spacing = f" in uneven steps of {np.diff(times).min():.6g} to {np.diff(times).max():.6g}"
    source = axis.name + (f" in {axis.unit}" if axis.unit else "")
    notes.append(f"{steps} times run from {times[0]:.10g} to {times[-1]:.10g}{spacing}, from {source}.")
    return times, backwards
