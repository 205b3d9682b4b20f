"""What a file holds, described in the same way for every format."""

import importlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
    """What is known about one stored axis. `role` is one of s, t, c, x, y, z, or empty if unknown."""

    role: str = ""
    name: str = ""
    values: np.ndarray | None = None
    unit: str = ""
    periodic: bool | None = None


@dataclass(frozen=True, eq=False)
class Variable:
    """One array of a file. It holds no open handle, so it can be pickled and used after a fork.

    Attributes:
        reader: Returns the part under one slice per axis. For a sparse matrix, it returns the matrix.
        streams: Whether `reader` goes to the file, and reads only what is asked for.
        chunks: The extent along each axis of the pieces that the file stores together.
        auxiliary: Whether the file marks it as something other than a field, such as cell bounds.
        refusal: Why it cannot be read, if so.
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


@dataclass
class Contents:
    """The variables of a file by name. Names inside groups, structs and cells are joined by slashes.

    Attributes:
        default: The variables that the file's layout declares to be the fields.
        order: How the program that writes this format flattens arrays.
    """

    path: Path
    variables: dict[str, Variable]
    notes: list[str] = field(default_factory=list)
    default: list[str] = field(default_factory=list)
    order: str = "C"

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
        with warnings.catch_warnings():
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


def optional_module(name: str, path: Path, packages: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs {name}, which is not installed. Run: pip install {packages}"
        ) from error
