"""What a file holds, described in the same way for every format."""

import faulthandler
import importlib.util
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np

from torchrom._checks import require_memory
from torchrom.errors import InputError

Key = tuple[slice, ...]

# Data up to this size is loaded and checked at once. Larger data is streamed where the format allows.
EAGER_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Axis:
    """What is known about one stored axis.

    Attributes:
        role: One of s, t, c, x, y, z, or empty if unknown.
        labels: The names of the channels along it.
        walls: Where the domain ends, if the file says so.
        points: Set if the axis runs over a list of points.
    """

    role: str = ""
    name: str = ""
    values: np.ndarray | None = None
    unit: str = ""
    periodic: bool | None = None
    labels: tuple[str, ...] = ()
    walls: tuple[float, float] | None = None
    points: "Points | None" = None


@dataclass(frozen=True, eq=False)
class Points:
    """The rows of a table, or the nodes or cell centres of a mesh.

    Attributes:
        columns: One per coordinate, with a value for each point.
        cells: The node numbers of all cells in a row, and where each cell starts among them.
        mesh: What `_child.locate` needs to find those cells again.
    """

    columns: tuple[Axis, ...]
    cells: tuple[np.ndarray, np.ndarray] | None = None
    mesh: tuple[Any, ...] | None = None
    on_cells: bool = False

    @property
    def positions(self) -> np.ndarray:
        return np.stack([np.asarray(column.values, float) for column in self.columns], 1)


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file. It holds no open handle, so it can be pickled and used after a fork.

    Attributes:
        reader: Returns the part under one slice per axis. For a sparse matrix, it returns the matrix.
        streams: Whether `reader` goes to the file, and reads only what is asked for.
        chunks: The extent along each axis of the pieces that the file stores together.
        auxiliary: Whether the file marks it as something other than a field, such as cell bounds.
        refusal: Why it cannot be read, if so.
        doubt: Why its axes must not be guessed, if so.
        blank: Where the file has a missing value that no mask explains, if it can tell.
        flags: An array that is not zero where the file marks the values as invalid.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    reader: Callable[[Key], Any]
    axes: tuple[Axis, ...] = ()
    streams: bool = False
    chunks: tuple[int, ...] = ()
    sparse: bool = False
    auxiliary: bool = False
    refusal: str = ""
    unit: str = ""
    doubt: str = ""
    blank: str = ""
    flags: "Variable | None" = None

    def __post_init__(self) -> None:
        if not self.axes:
            object.__setattr__(self, "axes", (Axis(),) * len(self.shape))

    def __str__(self) -> str:
        return f"{self.name} {self.shape} in {self.path.name}"

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def rank(self) -> int:
        """The number of axes that are longer than 1."""
        return sum(size > 1 for size in self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "iufc" and not self.refusal

    def size(self, role: str) -> int:
        """The length of the axis with this role, or 1 if there is none."""
        return next((n for n, axis in zip(self.shape, self.axes, strict=True) if axis.role == role), 1)

    def axis(self, role: str) -> Axis | None:
        return next((axis for axis in self.axes if axis.role == role), None)

    def read(self, key: Key) -> Any:
        with reading(self.path):
            return self.reader(key)

    def load(self) -> Any:
        if self.streams and not self.sparse:
            require_memory(self.nbytes, f"Loading {self}", "Save a smaller array.")
        return self.read((slice(None),) * len(self.shape))

    def loaded(self) -> "Variable":
        """The same variable, served from memory."""
        return replace(self, reader=partial(getitem, self.load()), streams=False)

    def sliced(self, parts: dict[int, range]) -> "Variable":
        """A view of ascending ranges along the axes at these positions."""
        ranges = [parts.get(position, range(size)) for position, size in enumerate(self.shape)]
        axes = list(self.axes)
        for position, part in parts.items():
            axis, key = axes[position], _slice(part)
            values = None if axis.values is None else axis.values[key]
            walls = axis.walls if len(part) == self.shape[position] else None
            axes[position] = replace(axis, values=values, labels=axis.labels[key], walls=walls)
        shape, reader = tuple(map(len, ranges)), partial(_read_sliced, self.reader, ranges)
        return replace(self, shape=shape, axes=tuple(axes), reader=reader)

    def spliced(
        self, old: range, axes: Sequence[Axis], sizes: Sequence[int], function: Callable[..., np.ndarray]
    ) -> "Variable":
        """A view in which `axes` replace the `old` ones, which `function` gets as one first axis."""

        def joined(before: tuple, new: Sequence) -> tuple:
            return (*before[: old.start], *new, *before[old.stop :])

        return replace(
            self,
            shape=joined(self.shape, sizes),
            axes=joined(self.axes, axes),
            chunks=self.chunks and joined(self.chunks, sizes),
            reader=partial(_read_spliced, self.reader, old, tuple(sizes), function),
        )


def _slice(part: range) -> slice:
    return slice(part.start, part.stop, part.step)


def _read_sliced(reader: Callable[[Key], Any], ranges: list[range], key: Key) -> np.ndarray:
    return reader(tuple(_slice(part[inner]) for part, inner in zip(ranges, key, strict=True)))


def _read_spliced(
    reader: Callable[[Key], Any], old: range, sizes: tuple[int, ...], function: Callable, key: Key
) -> np.ndarray:
    new = range(old.start, old.start + len(sizes))
    values = reader((*key[: new.start], *[slice(None)] * len(old), *key[new.stop :]))
    values = np.moveaxis(values, old, range(len(old)))
    others = values.shape[len(old) :]
    values = function(values.reshape(-1, math.prod(others))).reshape(*sizes, *others)
    return np.moveaxis(values[key[new.start : new.stop]], range(len(new)), new)


@dataclass
class Contents:
    """The variables of a file by name. Names inside groups, structs and cells are joined by slashes.

    Attributes:
        default: The variables that the file's layout declares to be the fields.
        order: How the program that writes this format flattens arrays.
        space: The order of space axes that have no telling names.
        parts: For a file that is a list of time steps, what opens each.
    """

    path: Path
    variables: dict[str, Variable]
    notes: list[str] = field(default_factory=list)
    default: list[str] = field(default_factory=list)
    order: str = "C"
    space: str = "xyz"
    parts: Sequence[Callable[[], "Contents"]] = ()

    @classmethod
    def of(cls, path: Path, variables: Iterable[Variable], **details: Any) -> "Contents":
        return cls(path, {variable.name: variable for variable in variables}, **details)

    def listing(self) -> str:
        entries = [_entry(variable) for variable in self.variables.values()]
        more = f" and {len(entries) - 20} more" if len(entries) > 20 else ""
        return f"{self.path.name} holds {', '.join(entries[:20]) or 'no arrays'}{more}."


def _entry(variable: Variable) -> str:
    if not variable.numeric:
        return f"{variable.name} (not numbers)"
    return f"{variable.name} {variable.shape}{' sparse' if variable.sparse else ''}"


def in_memory(path: Path, name: str, values: Any, **details: Any) -> Variable:
    array = np.asarray(values)
    return Variable(path, name, array.shape, array.dtype, partial(getitem, array), **details)


def time_stamp(path: Path, time: float | None) -> list[Variable]:
    """The time of a file that holds one step, under a name that no field has."""
    return [] if time is None else [in_memory(path, "step/time", time, auxiliary=True)]


def sparse_in_memory(path: Path, name: str, matrix: Any) -> Variable:
    shape = tuple(map(int, matrix.shape))
    return Variable(path, name, shape, matrix.dtype, partial(_whole, matrix), sparse=True)


def unreadable(path: Path, name: str, refusal: str) -> Variable:
    return in_memory(path, name, None, refusal=refusal)


def _whole(matrix: Any, key: Key) -> Any:
    return matrix


@contextmanager
def reading(path: Path, kind: str = "") -> Iterator[None]:
    """Silence a library's warnings, and turn whatever it raises on a bad file into one clear error."""
    try:
        with warnings.catch_warnings(), _crashes_reported():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist any more. Keep it in place while it is in use.") from error
    except PermissionError as error:
        raise InputError(f"There is no permission to read {path}. Change its access rights.") from error
    except BlockingIOError as error:
        raise InputError(f"{path} is locked. Close it in the program that is writing it.") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory. Save it as .npy or HDF5, which stream.") from error
    except Exception as error:
        detail = (str(error).strip().splitlines() or [type(error).__name__])[0][:160]
        raise InputError(
            f"{path} cannot be read{f' as {kind}' if kind else ''}: it is truncated, damaged or of another "
            f"format ({detail}). Save or copy it again."
        ) from error


@contextmanager
def _crashes_reported() -> Iterator[None]:
    """Should a library in this process crash, Python at least says so, and where."""
    ours = not faulthandler.is_enabled()
    if ours:
        with suppress(OSError, RuntimeError, ValueError):
            faulthandler.enable(2, all_threads=False)
    try:
        yield
    finally:
        if ours:
            faulthandler.disable()


def require_module(name: str, path: Path, packages: str) -> None:
    if name not in sys.modules and importlib.util.find_spec(name):
        return
    if sys.modules.get(name) is None:
        raise InputError(
            f"Reading {path.name} needs {name}, which is not installed. Run: pip install {packages}"
        )


def optional_module(name: str, path: Path, packages: str) -> Any:
    require_module(name, path, packages)
    return importlib.import_module(name)
