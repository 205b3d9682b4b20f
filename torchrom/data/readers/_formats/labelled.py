"""Arrays with named dimensions: NetCDF, Zarr and xarray's own objects. Times stay in the file's unit."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Key, Variable, in_memory, optional_module, reading
from torchrom.data.readers._formats.npy import contiguous_chunks
from torchrom.data.readers._formats.packing import Packing, packing_of, unpacked, unpacked_limits
from torchrom.data.readers._names import dimension_role, role_of

_RAW = {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False, "cache": False}
_ROLE_OF_UNIT = {"degrees_east": "x", "degree_east": "x", "degrees_north": "y", "degree_north": "y"}


def _dataset(path: Path, engine: str, group: str) -> Any:
    import xarray

    options: dict[str, Any] = _RAW | ({"consolidated": False} if engine == "zarr" else {})
    return xarray.open_dataset(path, engine=engine, group=group or None, **options)


def open_netcdf(path: Path) -> Contents:
    optional_module("xarray", path, "xarray netCDF4")
    with optional_module("netCDF4", path, "xarray netCDF4").Dataset(path) as root:
        groups, model = list(_netcdf_groups(root)), root.data_model
    if model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
        import scipy.io

        # The NetCDF library serves the missing end of a classic file as zeros, whereas SciPy notices it.
        with path.open("rb") as file:
            scipy.io.netcdf_file(file, mmap=True).close()
    # The conventions put dimensions in the order z, y, x.
    return replace(
        _contents(path, {group: partial(_dataset, path, "netcdf4", group) for group in groups}), space="zyx"
    )


def _netcdf_groups(group: Any) -> Iterator[str]:
    yield group.path.strip("/")
    for child in group.groups.values():
        yield from _netcdf_groups(child)


def open_zarr(path: Path) -> Contents:
    optional_module("xarray", path, "xarray zarr")
    zarr = optional_module("zarr", path, "xarray zarr")
    root = zarr.open(path, mode="r")
    nodes = {"": root} | ({} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None)))
    arrays = {name: node for name, node in sorted(nodes.items()) if isinstance(node, zarr.Array)}
    named = all(
        not node.ndim or "_ARRAY_DIMENSIONS" in node.attrs or getattr(node.metadata, "dimension_names", None)
        for node in arrays.values()
    )
    if named and "" not in arrays:
        groups = sorted(nodes.keys() - arrays.keys())
        return _contents(path, {group: partial(_dataset, path, "zarr", group) for group in groups})
    variables = []
    for name, node in arrays.items():
        packing = packing_of(node.attrs, node.dtype, False)
        dtype, reader = unpacked(np.empty(0, node.dtype), packing).dtype, partial(_read_zarr, node, packing)
        variables.append(Variable(path, name or "array", node.shape, dtype, reader, (), True, node.chunks))
    return Contents.of(path, variables)


def _read_zarr(array: Any, packing: Packing, key: Key) -> np.ndarray:
    return unpacked(np.asarray(array[key]), packing)


def is_xarray(source: Any) -> bool:
    return any(
        kind.__module__.startswith("xarray.") and kind.__name__ in ("DataArray", "Dataset")
        for kind in type(source).__mro__
    )


def open_xarray(source: Any) -> Contents:
    path = Path(f"the {type(source).__name__}")
    default = []
    if not hasattr(source, "data_vars"):
        default = ["array" if source.name is None or source.name in source.coords else str(source.name)]
        source = source.to_dataset(name=default[0])
    with reading(path):
        return replace(_contents(path, {"": partial(nullcontext, source)}), default=default)


def _contents(path: Path, groups: dict[str, Callable[[], Any]]) -> Contents:
    contents = Contents(path, {})
    known: dict[str, dict[str, Axis]] = {}
    for group, opened in groups.items():
        with opened() as dataset:
            stored = dataset.variables
            own = {name: _axis(str(name), stored[name]) for name in dataset.dims if name in stored}
            axes = known[group] = known.get(group.rpartition("/")[0], {}) | own
            bounds = {
                str(item.attrs.get(key)) for item in stored.values() for key in ("bounds", "climatology")
            }
            for name, item in stored.items():
                whole = f"{group}/{name}" if group else str(name)
                dimensions = [axes.get(key, Axis(dimension_role(str(key)), str(key))) for key in item.dims]
                if (
                    item.dtype.kind in "mMO"
                    and item.ndim < 2
                    and (time := _axis(whole, item)).role == "t"
                    and time.values is not None
                ):
                    variable = in_memory(path, whole, time.values.reshape(item.shape), unit=time.unit)
                else:
                    dtype = item.dtype if isinstance(item.dtype, np.dtype) else np.dtype(object)
                    dtype = unpacked(np.empty(0, dtype), _packing(item)).dtype
                    chunks = item.encoding.get("chunksizes") or item.encoding.get("chunks") or ()
                    chunks = chunks if len(chunks) == item.ndim else contiguous_chunks(item.shape)
                    reader = partial(_read, opened, name)
                    variable = Variable(
                        path, whole, item.shape, dtype, reader, (), True, chunks, unit=_unit(item.attrs)
                    )
                auxiliary = name in dataset.coords or name in bounds
                contents.variables[whole] = replace(variable, axes=tuple(dimensions), auxiliary=auxiliary)
    return contents


def _packing(item: Any) -> Packing:
    if not isinstance(item.dtype, np.dtype):
        return {}
    # Whole numbers have a default fill only where they come from a NetCDF file.
    netcdf = item.dtype.kind == "f" or "source" in item.encoding
    return unpacked_limits(packing_of(item.attrs, item.dtype, netcdf), item.encoding)


def _read(opened: Callable[[], Any], name: str, key: Key) -> np.ndarray:
    with opened() as dataset:
        item = dataset.variables[name]
        return unpacked(np.asarray(item[key].values), _packing(item))


def _unit(attributes: dict[str, Any]) -> str:
    unit, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", "standard")).lower()
    return unit if calendar in ("standard", "gregorian", "proleptic_gregorian") else f"{unit} ({calendar})"


def _axis(name: str, coordinate: Any) -> Axis:
    attributes, stored = coordinate.attrs, np.asarray(coordinate.values)
    if stored.ndim < 2 and stored.size and (stored.dtype.kind in "mM" or hasattr(stored.flat[0], "year")):
        return _decoded_time(name, np.ravel(stored))
    unit = _unit(attributes)
    role = (
        {"T": "t", "X": "x", "Y": "y", "Z": "z"}.get(str(attributes.get("axis")).upper())
        or ("t" if " since " in unit else _ROLE_OF_UNIT.get(unit))
        or role_of(str(attributes.get("standard_name", "")))
        or dimension_role(name)
    )
    if stored.dtype.kind in "OSU" and stored.ndim == 1 and role in ("", "c"):
        return Axis(role, name, labels=tuple(stored.astype(str).tolist()))
    # The valid range of a longitude is often that of another convention, so only its packing counts.
    scaling = {key: value for key, value in _packing(coordinate).items() if not key.startswith("valid")}
    values = unpacked(stored, scaling) if stored.dtype.kind in "iuf" and stored.ndim == 1 else None
    if values is not None and _ROLE_OF_UNIT.get(unit) == "x" and (abs(np.diff(values)) > 180).any():
        values = np.unwrap(values, period=360)
    circular = "modulo" in attributes or attributes.get("topology") == "circular"
    return Axis(role, name, values, unit, periodic=True if circular and _goes_round(values) else None)


def _decoded_time(name: str, times: np.ndarray) -> Axis:
    """Seconds, since the first of the dates if they are dates."""
    if times.dtype.kind == "m":
        return Axis("t", name, times / np.timedelta64(1, "s"), "seconds")
    first = times.min()
    seconds = (times - first).astype("timedelta64[ns]" if times.dtype.kind == "M" else "timedelta64[us]")
    return Axis("t", name, seconds / np.timedelta64(1, "s"), f"seconds since {str(first).partition('.')[0]}")


def _goes_round(longitudes: np.ndarray | None) -> bool:
    """A regional cut keeps the attributes of the global file that it came from."""
    if longitudes is None or len(longitudes) < 2:
        return False
    return bool(np.ptp(longitudes) * (1 + 1.5 / (len(longitudes) - 1)) > 360)
