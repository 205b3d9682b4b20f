"""NetCDF files, read through xarray. Times stay numbers in the file's own unit."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Key, Variable, optional_module
from torchrom.data.readers._formats.npy import contiguous_chunks
from torchrom.data.readers._names import role_of

_PACKAGES = "xarray netCDF4"
# What NetCDF leaves in floating-point cells that were never written.
_DEFAULT_FILL = 9.969209968386869e36
_ROLE_OF_UNIT = {"degrees_east": "x", "degree_east": "x", "degrees_north": "y", "degree_north": "y"}


def _dataset(path: Path, group: str) -> Any:
    return optional_module("xarray", path, _PACKAGES).open_dataset(
        path, engine="netcdf4", group=group or None, decode_times=False, decode_timedelta=False, cache=False
    )


def open_netcdf(path: Path) -> Contents:
    optional_module("xarray", path, _PACKAGES)
    with optional_module("netCDF4", path, _PACKAGES).Dataset(path) as root:
        groups, model = list(_groups(root)), root.data_model
    if model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
        _require_whole(path)
    contents = Contents(path, {})
    known: dict[str, dict[str, Axis]] = {}
    for group in groups:
        with _dataset(path, group) as dataset:
            own = {
                name: _axis(name, dataset.variables[name])
                for name in dataset.dims
                if name in dataset.variables
            }
            known[group] = known.get(group.rpartition("/")[0], {}) | own
            contents.variables |= {item.name: item for item in _variables(path, group, dataset, known[group])}
    return contents


def _groups(group: Any) -> Iterator[str]:
    yield group.path.strip("/")
    for child in group.groups.values():
        yield from _groups(child)


def _require_whole(path: Path) -> None:
    """The NetCDF library serves the missing end of a classic file as zeros, whereas SciPy notices it."""
    import scipy.io

    with path.open("rb") as file:
        scipy.io.netcdf_file(file, mmap=True).close()


def _variables(path: Path, group: str, dataset: Any, known: dict[str, Axis]) -> Iterator[Variable]:
    stored = dataset.variables
    bounds = {item.attrs.get(key) for item in stored.values() for key in ("bounds", "climatology")}
    for name, item in stored.items():
        yield Variable(
            path,
            f"{group}/{name}" if group else name,
            item.shape,
            item.dtype if isinstance(item.dtype, np.dtype) else np.dtype(object),
            partial(_read, path, group, name),
            axes=tuple(known.get(dimension, Axis(role_of(dimension), dimension)) for dimension in item.dims),
            streams=True,
            chunks=item.encoding.get("chunksizes") or contiguous_chunks(item.shape),
            auxiliary=name in dataset.coords or name in bounds,
            unit=_unit(item.attrs),
        )


def _unit(attributes: dict[str, Any]) -> str:
    """Times in a calendar other than the usual one say so, and are then never converted."""
    unit, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", "standard")).lower()
    return unit if calendar in ("standard", "gregorian", "proleptic_gregorian") else f"{unit} ({calendar})"


def _axis(name: str, coordinate: Any) -> Axis:
    attributes = coordinate.attrs
    unit = _unit(attributes)
    role = (
        {"T": "t", "X": "x", "Y": "y", "Z": "z"}.get(str(attributes.get("axis")).upper())
        or ("t" if " since " in unit else _ROLE_OF_UNIT.get(unit))
        or role_of(str(attributes.get("standard_name", "")))
        or role_of(name)
    )
    values = coordinate.values if coordinate.dtype.kind in "iuf" and coordinate.ndim == 1 else None
    if values is not None and _ROLE_OF_UNIT.get(unit) == "x" and (abs(np.diff(values)) > 180).any():
        values = np.unwrap(values, period=360)
    circular = "modulo" in attributes or attributes.get("topology") == "circular"
    return Axis(role, name, values, unit, periodic=True if circular and _goes_round(values) else None)


def _goes_round(longitudes: np.ndarray | None) -> bool:
    """A regional cut keeps the attributes of the global file that it came from."""
    if longitudes is None or len(longitudes) < 2:
        return False
    return bool(np.ptp(longitudes) * (1 + 1.5 / (len(longitudes) - 1)) > 360)


def _read(path: Path, group: str, name: str, key: Key) -> np.ndarray:
    with _dataset(path, group) as dataset:
        values = np.asarray(dataset.variables[name][key].values)
    return np.where(values == _DEFAULT_FILL, np.nan, values) if values.dtype.kind == "f" else values
