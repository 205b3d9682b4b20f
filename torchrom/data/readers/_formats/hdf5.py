"""HDF5 files: their datasets, dimension scales, fill values and packing."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Key, Variable, in_memory, optional_module
from torchrom.data.readers._formats.collections import COLLECTIONS, attribute_text
from torchrom.data.readers._formats.npy import contiguous_chunks
from torchrom.data.readers._names import leaf, role_of

_PACKING = ("_FillValue", "missing_value", "fill_value", "scale_factor", "add_offset")


def hdf5_file(path: Path) -> Any:
    return optional_module("h5py", path, "h5py").File(path, "r")


def open_hdf5(path: Path) -> Contents:
    with hdf5_file(path) as file:
        contents = Contents.of(path, _walk(path, file, "", frozenset()))
        for recognise in COLLECTIONS:
            if recognise(contents, file):
                break
    return contents


def _walk(path: Path, group: Any, prefix: str, above: frozenset[Any]) -> list[Variable]:
    import h5py

    variables = _time_attribute(path, group, prefix)
    for name in group:
        node = group.get(name)  # None for a broken link
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            stored = dataset_variable(path, node, prefix + name)
            variables.append(replace(stored, axes=tuple(map(_axis, node.dims)), auxiliary=node.is_scale))
            variables += _time_attribute(path, node, f"{prefix}{name}/")
        elif isinstance(node, h5py.Group) and node.id not in above:
            variables += _walk(path, node, f"{prefix}{name}/", above | {group.id})
    return variables


def _time_attribute(path: Path, node: Any, prefix: str) -> list[Variable]:
    """Solvers that write one step per file or group often keep its time in an attribute."""
    names = [name for name in node.attrs if role_of(name) == "t"]
    found = [in_memory(path, prefix + name, node.attrs[name]) for name in names]
    return [variable for variable in found if variable.numeric]


def _axis(dimension: Any) -> Axis:
    if len(dimension) == 0:
        return Axis(role_of(dimension.label), dimension.label)
    scale = dimension[0]
    name = leaf(scale.name)
    placeholder = "not a netCDF variable" in attribute_text(scale.attrs.get("NAME", ""))
    values = scale[()] if scale.ndim == 1 and scale.dtype.kind in "iuf" and not placeholder else None
    unit = attribute_text(scale.attrs.get("units", ""))
    return Axis(role_of(dimension.label) or role_of(name), name, values, unit)


def dataset_variable(path: Path, dataset: Any, name: str = "") -> Variable:
    attributes = {key: np.ravel(dataset.attrs[key]) for key in _PACKING if key in dataset.attrs}
    packing = {key: value for key, value in attributes.items() if value.dtype.kind in "iuf" and value.size}
    dtype = _unpacked(np.empty(0, dataset.dtype), packing).dtype
    reader = partial(_read, path, name or dataset.name, packing)
    chunks = dataset.chunks or contiguous_chunks(dataset.shape)
    return Variable(path, name, dataset.shape, dtype, reader, streams=True, chunks=chunks)


def _read(path: Path, name: str, packing: dict[str, np.ndarray], key: Key) -> np.ndarray:
    with hdf5_file(path) as file:
        return _unpacked(np.asarray(file[name][key]), packing)


def stored_numbers(values: np.ndarray) -> np.ndarray:
    """Complex numbers from the compound type that holds them. Anything else is left as it is."""
    for real, imaginary in (("real", "imag"), ("re", "im")):
        if values.dtype.names == (real, imaginary):
            return np.asarray(values[real] + 1j * values[imaginary])
    return values


def _unpacked(stored: np.ndarray, packing: dict[str, np.ndarray]) -> np.ndarray:
    values = stored_numbers(stored)
    if not packing or values.dtype.kind not in "iuf":
        return values
    fills = [fill for key in _PACKING[:3] if key in packing for fill in packing[key].astype(values.dtype)]
    values = np.where(np.isin(values, fills), np.nan, values)
    return np.asarray(values * packing.get("scale_factor", [1])[0] + packing.get("add_offset", [0])[0])
