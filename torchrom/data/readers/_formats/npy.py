"""NumPy's .npy and .npz, including SciPy's sparse archives."""

import math
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from torchrom._checks import require_memory
from torchrom.data.readers import _contents
from torchrom.data.readers._contents import Contents, Key, Variable, sparse_in_memory, unreadable
from torchrom.errors import InputError

_MAPPED_BYTES = 2**25
_PICKLED = (
    "holds pickled objects, which are never loaded because they can run code. "
    "Save plain numeric arrays, with numpy.savez if there are several."
)


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} {_PICKLED}")
    expected, found = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if found < expected:
        raise InputError(
            f"{path} is truncated: an array of shape {shape} needs {expected:,} bytes, but the file has "
            f"{found:,}. Save or copy it again."
        )
    return Contents.of(path, [_mapped(path, "array", offset, shape, fortran, dtype)])


def open_npz(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(f"{path} cannot be read: it is an archive. Unpack it, and give the folder.")
        if {"format.npy", "shape.npy", "data.npy"} <= {member.filename for member in members}:
            import scipy.sparse

            size = sum(member.file_size for member in members)
            require_memory(size, f"Loading {path.name}", "Use a smaller matrix.")
            return Contents.of(path, [sparse_in_memory(path, "matrix", scipy.sparse.load_npz(path))])
        return Contents.of(path, [_member(path, archive, member) for member in members])


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0)(
        file
    )


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    name = member.filename.removesuffix(".npy")
    with archive.open(member) as file:
        shape, fortran, dtype = _header(file)
        header_size = file.tell()
    if dtype.hasobject:
        return unreadable(path, name, _PICKLED)
    if member.compress_type != zipfile.ZIP_STORED or member.file_size <= _contents.EAGER_BYTES:
        return Variable(path, name, shape, dtype, partial(_read_member, path, name, member.file_size))
    with path.open("rb") as raw:
        # A member's own zip header is 30 bytes, and ends in the lengths of two fields that follow it.
        raw.seek(member.header_offset + 26)
        offset = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4))) + header_size
    return _mapped(path, name, offset, shape, fortran, dtype)


def _read_member(path: Path, name: str, size: int, key: Key) -> np.ndarray:
    require_memory(size, f"Unpacking {name} from {path.name}", "Save it uncompressed, so that it streams.")
    with np.load(path, allow_pickle=False) as archive:
        return np.asarray(archive[name][key])


def _mapped(
    path: Path, name: str, offset: int, shape: tuple[int, ...], fortran: bool, dtype: np.dtype
) -> Variable:
    if fortran:
        reader = partial(_read_transposed, path, offset, shape[::-1], dtype)
    else:
        reader = partial(_read_mapped, path, offset, shape, dtype)
    return Variable(path, name, shape, dtype, reader, streams=True, chunks=contiguous_chunks(shape, fortran))


def contiguous_chunks(shape: tuple[int, ...], fortran: bool = False) -> tuple[int, ...]:
    """An axis with a short stride costs as much to read in part as in whole, so it counts as one chunk."""
    strides = [math.prod(shape[:i] if fortran else shape[i + 1 :]) for i in range(len(shape))]
    return tuple(size if stride < 1024 else 1 for size, stride in zip(shape, strides, strict=True))


def _read_transposed(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, key: Key
) -> np.ndarray:
    return _read_mapped(path, offset, shape, dtype, key[::-1]).T


def _read_mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, key: Key) -> np.ndarray:
    ranges = [range(size)[part] for size, part in zip(shape, key, strict=True)]
    values = np.empty([len(part) for part in ranges], dtype)
    with path.open("rb") as file:
        if values.size and shape:
            _copy(file, offset, shape, ranges, values)
        elif values.size:
            values[()] = np.fromfile(file, dtype, count=1, offset=offset)[0]
    return values


def _copy(file: IO[bytes], offset: int, shape: tuple[int, ...], ranges: list[range], out: np.ndarray) -> None:
    """Map a few megabytes at a time, since the pages of a lasting map would count as resident memory."""
    stride = math.prod(shape[1:]) * out.itemsize
    rows, inner = ranges[0], tuple(slice(part.start, part.stop, part.step) for part in ranges[1:])
    if stride > _MAPPED_BYTES:
        for position, row in enumerate(rows):
            _copy(file, offset + row * stride, shape[1:], ranges[1:], out[position])
        return
    count = max(1, _MAPPED_BYTES // (stride * rows.step))
    for start in range(0, len(rows), count):
        part = rows[start : start + count]
        span = part[-1] - part.start + 1
        window = np.memmap(file, out.dtype, "r", offset + part.start * stride, (span, *shape[1:]))
        out[start : start + count] = window[(slice(None, None, rows.step), *inner)]
