"""Serving stored arrays as fields `(channel, *space)`, whatever order and direction their axes have."""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrom.data.readers._contents import Variable
from torchrom.data.readers._gaps import fill_gaps
from torchrom.data.readers._names import SPACE
from torchrom.data.readers._series import Series

# Small frames are read a few together, and those that the file interleaves many together.
_BLOCK_BYTES = 2**20
_INTERLEAVED_BLOCK_BYTES = 2**27


class Frames:
    """The series as blocks `(time, channel, *space)` of floats or complex numbers, with NaN where missing."""

    def __init__(self, series: Series, fill_value: float | None, drop_flagged: bool = False) -> None:
        first = series.members[0]
        self.members = [member.variables for member in series.members]
        self.along = series.along
        self.fill_value = fill_value
        self.starts = [0, *itertools.accumulate(member.size(self.along) for member in series.members)]
        self.roles = [role for role in SPACE if first.size(role) > 1]
        channels = sum(map(_channels, first.variables))
        self.shape = (series.size("s"), series.size("t"), channels, *map(first.size, self.roles))
        self.dtype = np.result_type(*{_float_type(item.dtype) for row in self.members for item in row})
        flagged = [replace(item, variables=[item.flags], flags=None) for item in series.members if item.flags]
        #: One channel that is positive where the file marks the values as invalid.
        self.flags = (
            Frames(replace(series, members=flagged), None) if len(flagged) == len(self.members) else None
        )
        self.drop_flagged = drop_flagged

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def block_steps(self) -> int:
        """How many steps to read at once."""
        frame = math.prod(self.shape[2:]) * self.dtype.itemsize
        chunk = max(
            replace(item, shape=item.chunks).size("t") if item.chunks else 1 for item in self.members[0]
        )
        if self.along == "t" and self.starts[1] == 1:
            return 1
        return max(1, _BLOCK_BYTES // frame, min(chunk, _INTERLEAVED_BLOCK_BYTES // frame))

    def hold(self, everything: bool) -> None:
        """Load the variables that cannot be read in parts, or all of them."""
        self.members = [
            [item if item.streams and not everything else item.loaded() for item in row]
            for row in self.members
        ]

    def block(self, trajectory: int, start: int, stop: int) -> np.ndarray:
        stop = min(stop, self.shape[1])
        if self.along == "s":
            index = bisect.bisect(self.starts, trajectory) - 1
            parts = [self._read(index, trajectory - self.starts[index], start, stop)]
        else:
            parts = []
            for index in range(bisect.bisect(self.starts, start) - 1, bisect.bisect_left(self.starts, stop)):
                offset, end = self.starts[index : index + 2]
                parts.append(
                    self._read(index, trajectory, max(start, offset) - offset, min(stop, end) - offset)
                )
        if self.flags and self.drop_flagged:
            return np.where(self.flags.block(trajectory, start, stop) > 0, np.nan, _joined(parts, 0))
        return _joined(parts, 0)

    def blocks(self) -> Iterator[np.ndarray]:
        size = self.block_steps
        for trajectory, start in itertools.product(range(self.shape[0]), range(0, self.shape[1], size)):
            yield self.block(trajectory, start, start + size)

    def samples(self, count: int) -> Iterator[np.ndarray]:
        """Single frames, spread evenly from the first to the last."""
        for index in np.unique(np.linspace(0, self.shape[0] * self.shape[1] - 1, count).round()):
            trajectory, step = divmod(int(index), self.shape[1])
            yield self.block(trajectory, step, step + 1)

    def _read(self, index: int, trajectory: int, start: int, stop: int) -> np.ndarray:
        wanted = {"s": slice(trajectory, trajectory + 1), "t": slice(start, stop)}
        order = ["s", "t", "c", *SPACE, ""]
        parts = []
        for variable in self.members[index]:
            roles = [axis.role for axis in variable.axes]
            key = [wanted.get(role, slice(None)) for role in roles]
            stored = variable.read(tuple(key))
            values = stored.astype(self.dtype, copy=False)
            if self.fill_value is not None:
                with np.errstate(over="ignore"):
                    values = np.where(
                        stored == _float_type(stored.dtype).type(self.fill_value), np.nan, values
                    )
            values = values.transpose(np.argsort([order.index(role) for role in roles], kind="stable"))
            values = values.reshape(-1, _channels(variable), *self.shape[3:])
            parts.append(values if len(values) == stop - start else values.repeat(stop - start, axis=0))
        return _joined(parts, 1)


def _joined(parts: list[np.ndarray], axis: int) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _channels(variable: Variable) -> int:
    return math.prod(n for n, axis in zip(variable.shape, variable.axes, strict=True) if axis.role == "c")


def _float_type(dtype: np.dtype) -> np.dtype:
    """The type that torch knows, in this machine's byte order, and that loses least."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


@dataclass(frozen=True)
class Finish:
    """The last step from stored values to fields.

    Attributes:
        cuts: For each space axis, the slice that makes it ascend and drops a repeated end point.
        parts: For each channel, the stored one that it comes from, and whether it is the imaginary part.
        backwards: Whether time is stored from last to first.
        filled: The mask under which gaps are filled, on the stored points, if they are.
    """

    cuts: tuple[slice, ...]
    parts: tuple[tuple[int, bool], ...]
    backwards: bool
    filled: np.ndarray | None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Applies to any array that ends in `(channel, *space)`."""
        axis = -1 - len(self.cuts)
        if self.filled is not None:
            values = values.copy()
            for field in values.reshape(-1, *self.filled.shape):
                fill_gaps(field, self.filled)
        values = values[(slice(None),) * (values.ndim - len(self.cuts)) + self.cuts]
        if self.parts == tuple((index, False) for index in range(values.shape[axis])):
            return values.real
        stored = np.moveaxis(values, axis, 0)
        return np.stack(
            [stored[i].imag if imaginary else stored[i].real for i, imaginary in self.parts], axis
        )


class StreamedFrames:
    """A `FrameSource` that keeps one block of steps in memory, and no file open."""

    def __init__(self, frames: Frames, finish: Finish) -> None:
        self._frames, self._finish = frames, finish
        self._block_steps = frames.block_steps
        self._cached: tuple[tuple[int, int], np.ndarray] | None = None
        space = [len(range(size)[cut]) for size, cut in zip(frames.shape[3:], finish.cuts, strict=True)]
        self.shape = (*frames.shape[:2], len(finish.parts), *space)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cached": None}

    def read(self, trajectory: int, step: int) -> Tensor:
        step = self.shape[1] - 1 - step if self._finish.backwards else step
        start = step - step % self._block_steps
        cached = self._cached
        if cached is None or cached[0] != (trajectory, start):
            cached = self._cached = None
            block = self._frames.block(trajectory, start, start + self._block_steps)
            cached = self._cached = (trajectory, start), block
        return torch.from_numpy(self._finish(cached[1][step - start]).copy())
