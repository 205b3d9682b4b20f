"""From what the user gives to the files, or the steps inside them, that hold the snapshots."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torchrom.data.readers._contents import Contents, reading
from torchrom.data.readers._formats import folder_format, open_file
from torchrom.data.readers._formats.labelled import is_xarray, open_xarray
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._names import natural_order, override, pattern_of, with_points
from torchrom.errors import InputError

Opener = Callable[[], Contents]


def openers(source: Any, options: TextOptions, notes: list[str]) -> list[Opener]:
    if is_xarray(source):
        return [partial(open_xarray, source)]
    return [partial(open_file, file, options) for file in _find_files(_absolute(source), notes)]


def open_one(source: Any, options: TextOptions) -> Contents:
    return open_xarray(source) if is_xarray(source) else open_file(_absolute(source), options)


def name_of(source: Any) -> str:
    return f"the {type(source).__name__}" if is_xarray(source) else _absolute(source).name


def _absolute(path: Any) -> Path:
    """Streamed data is opened again later, when the working directory may be another."""
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(
            f"The path must be the name of a file, or an xarray DataArray or Dataset, but got {path!r:.60}."
        )
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path raises for an unknown ~name)


def _find_files(path: Path, notes: list[str]) -> list[Path]:
    """The file itself, the numbered files of a folder, or the matches of a glob, in natural order."""
    if _is_one(path):
        return [path]
    if path.is_dir():
        with reading(path):
            files = [item for item in path.iterdir() if not item.name.startswith(".") and _is_one(item)]
        files = _numbered_files(path, files, notes)
    elif set("*?[") & set(str(path)):
        # The folder's own name may hold brackets.
        pattern = Path(glob.escape(str(path.parent))) / path.name if path.parent.is_dir() else path
        files = [file for file in map(Path, glob.glob(str(pattern), recursive=True)) if _is_one(file)]  # noqa: PTH207
        if not files:
            raise InputError(f"No file matches {path}. Check the folder and the pattern.")
    else:
        raise InputError(f"{path} does not exist. Check the path.")
    return [Path(name) for name in natural_order(map(str, files))]


def _numbered_files(folder: Path, files: list[Path], notes: list[str]) -> list[Path]:
    if not files:
        raise InputError(f"The folder {folder} holds no files. Give a file, a folder of steps or a glob.")
    # A whole time in u_0, u_0_05, ... has no decimal mark, and still belongs to the series.
    kin: dict[str, list[str]] = defaultdict(list)
    for file in files:
        kin[re.sub(r"\*[_p]\*", "*", pattern_of(file.name))].append(file.name)
    read = {name: pointed for names in kin.values() for name, pointed in with_points(names).items()}
    families: dict[str, list[Path]] = defaultdict(list)
    for file in sorted(files):
        suffix = file.suffix if file.suffix[1:2].isalpha() else ""
        families[pattern_of(read[file.name].removesuffix(suffix)) + suffix].append(file)
    series = [pattern for pattern, members in families.items() if len(members) > 1 or len(files) == 1]
    # Each XDMF file keeps its numbers in an HDF5 file beside it.
    series = [
        p for p in series if not any(p.removesuffix(".h5") + end in series for end in (".xdmf", ".xmf"))
    ]
    # These list other files as time steps.
    indexes = [file for file in files if file.suffix in ((".pvd",) if series else (".pvd", ".xdmf", ".xmf"))]
    if len(indexes) == 1:
        notes.append(f"The folder is read through {indexes[0].name}.")
        return indexes
    if len(series) != 1:
        patterns = series or list(families)
        raise InputError(
            f"The folder {folder} holds {'several' if series else 'no'} series of numbered files: "
            f"{', '.join(patterns[:10])}. Choose with a name or a glob, such as "
            f"{override('data.path', folder / patterns[0])}."
        )
    if others := [file.name for pattern in families if pattern != series[0] for file in families[pattern]]:
        notes.append(f"Files not named like {series[0]} are left out: {', '.join(others[:10])}.")
    return families[series[0]]


def _is_one(path: Path) -> bool:
    with reading(path):
        return path.is_file() or (path.is_dir() and folder_format(path) is not None)
