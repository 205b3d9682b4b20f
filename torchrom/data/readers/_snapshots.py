"""From a path and a few hints to `Snapshots`."""

import os
from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchrom._checks import finite_number, positive_number, require_memory, whole_number
from torchrom.data.readers import _contents
from torchrom.data.readers._channels import served_channels
from torchrom.data.readers._contents import Axis
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._frames import Finish, Frames, StreamedFrames
from torchrom.data.readers._geometry import build_grid, build_times
from torchrom.data.readers._layout import Hints
from torchrom.data.readers._names import leaf, split_unit
from torchrom.data.readers._placement import RESAMPLE, Placement
from torchrom.data.readers._series import Series, gather
from torchrom.data.readers._sources import name_of, openers
from torchrom.data.readers._survey import Survey
from torchrom.data.readers._window import Window, chosen_steps, step_slice
from torchrom.data.snapshots import Snapshots
from torchrom.errors import InputError

if TYPE_CHECKING:
    import xarray

_SAMPLES = 7
_GAPS = "data.gaps=fill interpolates from the neighbours, and data.gaps=mask masks such points at all times."


def read_snapshots(
    path: "str | os.PathLike[str] | xarray.DataArray | xarray.Dataset",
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
    gaps: str | None = None,
    resample: bool | int | Sequence[int] | None = None,
    box: Sequence[float | Sequence[float] | None] | None = None,
    level: int | None = None,
    stride: int | Sequence[int] | None = None,
    steps: Sequence[int | None] | None = None,
    every: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    coordinate_column: bool | None = None,
    columns: Sequence[str] | None = None,
    single: bool = False,
    dtype: torch.dtype = torch.float64,
) -> Snapshots:
    """Read snapshots from a file, or from a folder or glob of one file per time step.

    Whatever is not given is taken from the file where the file settles it, and reported in the result's
    `notes`. Otherwise an `InputError` names the keyword to give, spelled `data.<keyword>` as on the command
    line. Data over 256 MB is streamed if its format allows.

    Args:
        path: A NumPy, PyTorch, MATLAB, HDF5, NetCDF, Zarr, VTK, XDMF or text file, an OpenFOAM case, a
            folder, a glob, or an xarray object.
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
        gaps: What to do where points are missing or flagged at some times only: "fill" or "mask".
        resample: Interpolate a mesh, scattered points or staggered channels onto one grid: True, or sizes.
        box: Per space axis, the `(lower, upper)` coordinates to keep, one coordinate for a plane, or None.
        level: Keep one plane of the last space axis, by its stored number.
        stride: Keep every n-th point, for all axes or each.
        steps: Keep the steps `(start, stop)`, as in a slice.
        every: Keep every n-th step.
        delimiter: What separates the cells of text: "comma", "semicolon", "tab", "space" or a character.
        decimal: The decimal mark of text, "point" or "comma".
        encoding: The encoding of text.
        header: Whether a first row of numbers in text holds coordinates.
        coordinate_column: Whether the first column of text holds coordinates.
        columns: Names for the columns of text, such as `["x", "y", "u", "v"]`. `_` leaves one out.
        single: Accept one field without a time axis, or one that is zero, as the start of a prediction.
        dtype: The precision in which fields are served.
    """
    hints = Hints(_axes(axes), _shape(shape), _order(order, shape), single)
    options = TextOptions(delimiter, decimal, encoding, header, coordinate_column, columns)
    interval = None if interval is None else positive_number("data.interval", interval)
    fill_value = _fill_value(fill_value)
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise InputError(f"dtype must be a floating-point type such as torch.float64, but got {dtype!r}.")
    if gaps not in (None, "fill", "mask"):
        raise InputError(f"data.gaps is fill or mask, but got {gaps!r}. {_GAPS}")
    notes: list[str] = []
    name, wanted, placement = name_of(path), step_slice(steps, every), Placement(resample, box, periodic)
    series = gather(openers(path, options, notes), _names(variable), hints, placement, wanted, notes)
    _check_series(series, bounds, single, notes)
    times, backwards = build_times(series.time, series.taken or range(series.size("t")), interval, notes)
    if series.taken is None:
        chosen = chosen_steps(len(times), wanted, notes)
        series = series.at_steps(range(len(times))[::-1][wanted][::-1] if backwards else chosen)
        times = times[wanted]
    window = Window.of(series.members[0].variables[0], placement.box, level, stride, notes)
    series.members = [member.map(window) for member in series.members]
    model = series.members[0].variables[0]
    if series.size("s") * len(times) < 2 - single:
        raise InputError("data.steps and data.every leave a single snapshot, which is too few. Take more.")

    # Zero is also a value, so it only ever masks the points that hold nothing else.
    frames = Frames(series, fill_value or None, drop_flagged=gaps is not None)
    survey = Survey(frames.shape[2:], fill_value == 0, strict=gaps == "mask")
    values = _load_and_survey(frames, survey, fill_value == 0 or gaps is not None, name, notes)
    mask = _unflagged(frames, gaps, notes) & survey.mask(name, notes)
    if survey.all_zero and not single:
        raise InputError(
            f"Every value of {model.name} in {name} is zero, so there is nothing to learn. Check "
            "data.variable, and that the solver wrote its results."
        )
    space = [model.axis(role) or Axis(role) for role in frames.roles]
    grid, cuts = build_grid(space, frames.shape[3:], survey, periodic, endpoint, bounds, notes)
    for role, size, wraps in zip(frames.roles, grid.shape, grid.periodic, strict=True):
        window.check_period(role, size if wraps else None)
    channels = served_channels(
        series.members[0].variables, frames.roles, survey, frames.dtype.kind == "c", notes
    )
    if gaps == "fill":
        notes.append("Gaps that move from frame to frame are filled from their neighbours.")
    finish = Finish(cuts, tuple(channels), backwards, mask if gaps == "fill" else None)
    fields: Any = StreamedFrames(frames, finish)
    if values is not None:
        fields = np.require(finish(values[:, ::-1] if backwards else values), requirements=["C", "W"])
        # NumPy calls an array contiguous even if a singleton axis runs backwards, which torch refuses.
        fields = fields.copy() if min(fields.strides) < 0 else fields
    names, units, _ = zip(*channels.values(), strict=True)
    snapshots = Snapshots(
        fields,
        grid,
        times,
        mask=mask[cuts].copy(),
        dtype=dtype,
        notes=list(dict.fromkeys(notes)),
        names=names if all(names) else None,
        units=units if any(units) else None,
        axis_labels=[_label(series.time, interval), *(_label(axis, bounds) for axis in space)],
    )
    snapshots.reversed_axes = tuple(axis for axis, cut in enumerate(cuts) if (cut.step or 1) < 0)
    _check_finite(snapshots, None if values is None else fields, series, name)
    return snapshots


def _label(axis: Axis, replaced: Any) -> tuple[str, str]:
    """The name and the unit of the file's coordinate, if its values are in use."""
    if axis.values is None or replaced is not None:
        return "", ""
    name, unit = split_unit(axis.name)
    name = leaf(name)
    return name if name.isidentifier() else "", str(axis.unit or unit)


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


def _check_series(series: Series, bounds: Any, single: bool, notes: list[str]) -> None:
    first = series.members[0]
    if series.size("s") * series.size("t") < 2 - single:
        raise InputError(
            f"{first.variables[0]} is a single snapshot, which is too few. Save more time steps, give a "
            "folder with one file per step, or mark the time axis with t in data.axes."
        )
    if first.curved and bounds is None:
        raise InputError(
            f"The grid of {first.variables[0]} is curved: {' and '.join(first.curved)} vary along several "
            f"axes. {RESAMPLE} Or set data.bounds=[LOWER,UPPER] to treat the points as evenly spaced."
        )
    if series.size("s") > 1:
        notes.append(f"There are {series.size('s'):,} trajectories.")


def _unflagged(frames: Frames, gaps: str | None, notes: list[str]) -> np.ndarray:
    """Say how many vectors are flagged. False at the points that always are."""
    always, count, total = np.full(frames.shape[3:], frames.flags is not None), 0, 0
    for block in frames.flags.blocks() if frames.flags else ():
        always &= (block > 0).all(axis=(0, 1))
        count, total = count + int((block > 0).sum()), total + int(np.isfinite(block).sum())
    if frames.flags:
        source = frames.flags.members[0][0].name
        if always.all():
            raise InputError(
                f"{source} flags every vector as invalid. If it means the opposite, call it valid in "
                "data.columns."
            )
        notes.append(f"{count:,} of {total:,} vectors ({100 * count / total:.3g} %) are flagged by {source}.")
        if gaps is None and always.any():
            notes.append(f"{always.sum():,} points are flagged at every time, and are masked.")
        if gaps is None and count > always.sum() * frames.shape[0] * frames.shape[1]:
            notes.append(f"Vectors that are flagged at some times keep their stored values. {_GAPS}")
    return ~always


def _load_and_survey(
    frames: Frames, survey: Survey, thorough: bool, name: str, notes: list[str]
) -> np.ndarray | None:
    """All values as `(trajectory, time, channel, *space)` if they are few enough."""
    if frames.nbytes <= _contents.EAGER_BYTES:
        require_memory(3 * frames.nbytes, f"Loading {name}", "Free some memory.")
        frames.hold(everything=True)
        values = np.empty(frames.shape, frames.dtype)
        for trajectory in range(len(values)):
            values[trajectory] = frames.block(trajectory, 0, frames.shape[1])
        survey.add(values.reshape(-1, *frames.shape[2:]))
        return values
    frames.hold(everything=False)
    for frame in frames.samples(_SAMPLES):
        survey.add(frame)
    # Samples cannot prove that a part of the data is nothing throughout.
    thorough |= frames.dtype.kind == "c"
    if thorough or not survey.all_channels_seen:
        for block in frames.blocks():
            survey.add(block)
            if not thorough and survey.all_channels_seen:
                break
    streams = any(variable.streams for row in frames.members for variable in row)
    notes.append(
        f"The data ({frames.nbytes / 1e9:.2g} GB) is {'streamed, and ' * streams}checked as it is used."
    )
    return None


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
            member = series.members[index if len(series.members) == len(snapshots) else 0]
            name = member.name if len(series.members) == len(snapshots) else name
            raise InputError(f"In {name}: {member.variables[0].blank}{error} Or {_GAPS}") from error
