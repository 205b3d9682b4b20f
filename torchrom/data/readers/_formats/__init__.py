"""The registry of formats. A new format is one function that lists a file's contents, and one entry."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchrom.data.readers._contents import Contents, reading
from torchrom.data.readers._formats.hdf5 import open_hdf5
from torchrom.data.readers._formats.matlab import open_matlab, open_matlab_hdf5
from torchrom.data.readers._formats.matrix_market import open_matrix_market
from torchrom.data.readers._formats.netcdf import open_netcdf
from torchrom.data.readers._formats.npy import open_npy, open_npz
from torchrom.data.readers._formats.pytorch import open_pytorch
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._formats.text_table import open_text
from torchrom.errors import InputError

_HDF5, _ZIP = b"\x89HDF", b"PK\x03\x04"


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    open: Callable[..., Contents]
    takes_options: bool = False


def _refuse_pickle(path: Path) -> Contents:
    raise InputError(
        f"{path} holds pickled objects, which are never loaded because they can run code. "
        "Save the numbers with numpy.save or numpy.savez."
    )


def _refuse_pointer(path: Path) -> Contents:
    raise InputError(f"{path} is a Git LFS pointer, not the data. Fetch the file with: git lfs pull")


def _refuse_workbook(path: Path) -> Contents:
    raise InputError(f"{path} is a spreadsheet workbook, which is not read. Export the sheet as CSV.")


_TEXT = Format("text", (".csv", ".tsv", ".txt", ".dat"), (), open_text, takes_options=True)
_FORMATS = (
    Format("a NumPy array", (".npy",), (b"\x93NUMPY",), open_npy),
    Format("a NumPy archive", (".npz",), (_ZIP,), open_npz),
    Format(
        "a pickle", (".pkl", ".pickle"), (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), _refuse_pickle
    ),
    Format("a PyTorch file", (".pt", ".pth"), (_ZIP, b"\x80\x02"), open_pytorch),
    Format("a MATLAB file", (".mat",), (b"MATLAB 5",), open_matlab),
    Format("a MATLAB v7.3 file", (".mat",), (b"MATLAB 7",), open_matlab_hdf5),
    Format("HDF5", (".h5", ".hdf5", ".hdf", ".he5"), (_HDF5,), open_hdf5),
    Format("NetCDF", (".nc", ".nc4", ".cdf"), (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5), open_netcdf),
    Format("a Matrix Market file", (".mtx", ".mtx.gz", ".mtx.bz2"), (b"%%MatrixMarket",), open_matrix_market),
    Format("a workbook", (".xlsx", ".xls", ".ods"), (_ZIP,), _refuse_workbook),
    Format("a pointer", (), (b"version https://git-lfs",), _refuse_pointer),
    _TEXT,
)


def open_file(path: Path, options: TextOptions) -> Contents:
    """List a file. Its first bytes decide the format, then its suffix, and anything else is tried as text."""
    if not path.is_file():
        problem = "is a folder, but one file is needed" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")
    with reading(path), path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise InputError(f"{path} is empty (0 bytes). Save or copy it again.")
    signed = [entry for entry in _FORMATS if head.startswith(entry.signatures)]
    named = [entry for entry in _FORMATS if path.name.lower().endswith(entry.suffixes)]
    chosen = [*(entry for entry in signed if entry in named), *signed, *named, _TEXT][0]
    with reading(path, chosen.name):
        return chosen.open(path, options) if chosen.takes_options else chosen.open(path)
