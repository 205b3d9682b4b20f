"""From a path and a few hints to `Snapshots`."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrom._checks import finite_number, positive_number, require_memory, whole_number
from torchrom.data.readers import _contents
from torchrom.data.readers._contents import Axis
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._frames import Finish, Frames, StreamedFrames
from torchrom.data.readers._geometry import STRETCHED_REMEDY, build_grid, build_times
from torchrom.data.readers._layout import Hints
from torchrom.data.readers._series import Series, find_files, gather
from torchrom.data.readers._survey import Survey
from torchrom.data.snapshots import Snapshots
from torchrom.errors import InputError

_SAMPLES = 7


def read_snapshots(
    path: str | os.PathLike[str],
    *,
    variable: str | Sequence[str] | None = None,
    axes: str | None = None,
    shape: int | Sequence[int] | None = None,
    order: str | None = None,
    periodic: bool | Sequence[bool] | None = None,
    endpoint: bool | Sequence[bool] | None = None,
    bounds: Sequence[float] | Sequence[Sequence[float]] | None = None,
    interval: float | None = None,
    fill_value: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    coordinate_column: bool | None = None,
    dtype: torch.dtype = torch.float64,
) -> Snapshots:
    """Read snapshots from a file, or from a folder or glob of one file per time step.

    Whatever is not given is taken from the file where the file settles it, and reported in the result's
    `notes`. Otherwise an `InputError` names the keyword to give, spelled `data.<keyword>` as on the command
    line. Data over 256 MB is streamed if its format allows.

    Args:
        path: A NumPy, PyTorch, MATLAB, HDF5, NetCDF or text file, a folder, or a glob.
        variable: The array to read, or several to become channels. `u_*` joins a numbered series.
        axes: One letter per stored axis, of s (sample), t, c (channel), x, y and z.
        shape: The sizes of a field that is flattened into one axis. If the axis is a multiple of that
            long, it holds channels one after another.
        order: How the field was flattened, "C" or "F". By default F for MATLAB files, and otherwise C.
        periodic: Whether the axes x, y, z wrap round, for all or each.
        endpoint: Whether the last point of a periodic axis repeats the first, for all axes or each.
        bounds: The edges `(lower, upper)` of the domain, for all axes or each, in place of coordinates.
        interval: The time between snapshots, in place of the file's times.
        fill_value: A number that marks missing points, as NaN always does.
        delimiter: What separates the cells of text: "comma", "semicolon", "tab", "space" or a character.
        decimal: The decimal mark of text, "point" or "comma".
        encoding: The encoding of text.
        header: Whether a first row of numbers in text holds coordinates.
        coordinate_column: Whether the first column of text holds coordinates.
        dtype: The precision in which fields are served.
    """
    hints = Hints(_axes(axes), _shape(shape), _order(order, shape))
    options = TextOptions(delimiter, decimal, encoding, header, coordinate_column)
    interval = None if interval is None else positive_number("data.interval", interval)
    fill_value = _fill_value(fill_value)
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise InputError(f"dtype must be a floating-point type such as torch.float64, but got {dtype!r}.")
    notes: list[str] = []
    source = absolute_path(path)
    series = gather(find_files(source, notes), _names(variable), hints, options, notes)
    # Zero is also a value, so it only ever masks the points that hold nothing else.
    frames = Frames(series, fill_value or None)
    _check_series(series, frames, bounds, notes)
    times, backwards = build_times(series.time, frames.shape[1], interval, notes)
    values, survey = _load_and_survey(frames, fill_value == 0, source.name, notes)
    mask = survey.mask(source.name, notes)
    if survey.all_zero:
        raise InputError(
            f"Every value of {series.members[0].variables[0].name} in {source.name} is zero, so there is "
            "nothing to learn. Check data.variable, and that the solver wrote its results."
        )
    space = [series.members[0].variables[0].axis(role) or Axis(role) for role in frames.roles]
    grid, cuts = build_grid(space, frames.shape[3:], survey, periodic, endpoint, bounds, notes)
    finish = Finish(cuts, survey.complex_channels(notes) if frames.dtype.kind == "c" else (), backwards)
    fields: Any = StreamedFrames(frames, finish)
    if values is not None:
        fields = np.require(finish(values[:, ::-1] if backwards else values), requirements=["C", "W"])
        # NumPy calls an array contiguous even if a singleton axis runs backwards, which torch refuses.
        fields = fields.copy() if min(fields.strides) < 0 else fields
    snapshots = Snapshots(
        fields, grid, times, mask=mask[cuts].copy(), dtype=dtype, notes=list(dict.fromkeys(notes))
    )
    snapshots._reversed = tuple(axis for axis, cut in enumerate(cuts) if (cut.step or 1) < 0)
    _check_finite(snapshots, None if values is None else fields, series, source.name)
    return snapshots


def absolute_path(path: str | os.PathLike[str]) -> Path:
    """Streamed data is opened again later, when the working directory may be another."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"The path must be the name of a file, but got {path!r}.")
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path raises for an unknown ~name)


def _names(variable: Any) -> list[str] | None:
    if variable is None:
        return None
    names = [variable] if isinstance(variable, str) or not isinstance(variable, Sequence) else list(variable)
    if (
        not names
        or not all(isinstance(name, str | Integral) for name in names)
        or len(set(names)) < len(names)
    ):
        raise InputError(f"data.variable must be a name or a list of different names, but got {variable!r}.")
    return [str(name) for name in names]


def _axes(axes: Any) -> str | None:
    if axes is None:
        return None
    letters = "".join(map(str, axes)).lower() if isinstance(axes, Sequence) else ""
    if not letters or not set(letters) <= set("stcxyz"):
        raise InputError(
            "data.axes has one letter per stored axis, of s (sample), t (time), c (channel), x, y and z, "
            f"such as data.axes=txy, but got {axes!r}."
        )
    return letters


def _shape(shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    sizes = shape if isinstance(shape, Sequence) and len(shape) and not isinstance(shape, str) else [shape]
    return tuple(whole_number("Each size in data.shape", size) for size in sizes)


def _order(order: Any, shape: Any) -> str | None:
    if order is None:
        return None
    if str(order).upper() not in ("C", "F"):
        raise InputError(
            f"data.order is C (last index fastest) or F (first index fastest), but got {order!r}."
        )
    if shape is None:
        raise InputError("data.order says how a field was flattened, so it needs data.shape too.")
    return str(order).upper()


def _fill_value(value: Any) -> float | None:
    if value is None or (isinstance(value, float) and not np.isfinite(value)):
        return None
    return finite_number("data.fill_value", value)


def _check_series(series: Series, frames: Frames, bounds: Any, notes: list[str]) -> None:
    first = series.members[0]
    if frames.shape[0] * frames.shape[1] < 2:
        raise InputError(
            f"{first.variables[0]} is a single snapshot, which is too few. Save more time steps, give a "
            "folder with one file per step, or mark the time axis with t in data.axes."
        )
    if first.curved and bounds is None:
        raise InputError(
            f"The grid of {first.variables[0]} is curved or stretched: {' and '.join(first.curved)} vary "
            f"along several axes. {STRETCHED_REMEDY}"
        )
    if len(first.variables) > 1:
        notes.append(f"The channels are {', '.join(item.name for item in first.variables)}, in that order.")
    if frames.shape[0] > 1:
        notes.append(f"There are {frames.shape[0]:,} trajectories.")


def _load_and_survey(
    frames: Frames, zero_is_missing: bool, name: str, notes: list[str]
) -> tuple[np.ndarray | None, Survey]:
    """All values as `(trajectory, time, channel, *space)` if they are few enough, and what they show."""
    survey = Survey(frames.shape[2:], zero_is_missing)
    if frames.nbytes <= _contents.EAGER_BYTES:
        require_memory(3 * frames.nbytes, f"Loading {name}", "Free some memory.")
        frames.hold(everything=True)
        values = np.empty(frames.shape, frames.dtype)
        for trajectory in range(len(values)):
            values[trajectory] = frames.block(trajectory, 0, frames.shape[1])
        survey.add(values.reshape(-1, *frames.shape[2:]))
        return values, survey
    frames.hold(everything=False)
    for frame in frames.samples(_SAMPLES):
        survey.add(frame)
    # Samples cannot prove that a part of the data is nothing throughout.
    thorough = frames.dtype.kind == "c" or zero_is_missing
    if thorough or survey.all_zero:
        for block in frames.blocks():
            survey.add(block)
            if not thorough and not survey.all_zero:
                break
    streams = any(variable.streams for row in frames.members for variable in row)
    notes.append(
        f"The data ({frames.nbytes / 1e9:.2g} GB) is {'streamed, and ' * streams}checked as it is used."
    )
    return None, survey


def _check_finite(snapshots: Snapshots, fields: np.ndarray | None, series: Series, name: str) -> None:
    """Have `Snapshots` report the first stray value now. Of streamed data, only the ends are tried."""
    suspects = [0, len(snapshots) - 1]
    if fields is not None:
        stray = ~np.isfinite(fields) & (True if snapshots.mask is None else snapshots.mask.numpy())
        suspects = np.flatnonzero(stray.reshape(len(snapshots), -1).any(axis=1))[:1].tolist()
    for index in suspects:
        try:
            snapshots[index]
        except InputError as error:
            if len(series.members) == len(snapshots):
                name = series.members[index].name
            raise InputError(f"In {name}: {error}") from error
