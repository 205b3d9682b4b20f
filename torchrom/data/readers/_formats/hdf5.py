"""HDF5 files: their datasets and dimension scales."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Key, Variable, in_memory, optional_module
from torchrom.data.readers._formats.collections import COLLECTIONS
from torchrom.data.readers._formats.npy import contiguous_chunks
from torchrom.data.readers._formats.packing import (
    DEFAULT_FILLS,
    Packing,
    attribute_text,
    packing_of,
    unpacked,
)
from torchrom.data.readers._names import dimension_role, leaf, role_of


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
        if isinstance(node, h5py.Dataset) and node.shape is not None and not _is_placeholder(node):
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
        return Axis(dimension_role(dimension.label), dimension.label)
    scale = dimension[0]
    name = leaf(scale.name)
    values = (
        scale[()] if scale.ndim == 1 and scale.dtype.kind in "iuf" and not _is_placeholder(scale) else None
    )
    return Axis(dimension_role(dimension.label) or dimension_role(name), name, values, _unit(scale))


def _is_placeholder(dataset: Any) -> bool:
    """NetCDF stores a dimension without coordinates as a dataset of zeros."""
    return "not a netCDF variable" in attribute_text(dataset.attrs.get("NAME", ""))


def _unit(dataset: Any) -> str:
    return attribute_text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))


def dataset_variable(path: Path, dataset: Any, name: str = "") -> Variable:
    netcdf = dataset.dtype.kind in "iuf" and dataset.fillvalue == DEFAULT_FILLS.get(dataset.dtype.str[1:])
    packing = packing_of(dataset.attrs, dataset.dtype, netcdf)
    dtype = unpacked(np.empty(0, dataset.dtype), packing).dtype
    reader = partial(_read, path, name or dataset.name, packing)
    chunks = dataset.chunks or contiguous_chunks(dataset.shape)
    return Variable(
        path, name, dataset.shape, dtype, reader, streams=True, chunks=chunks, unit=_unit(dataset)
    )


def _read(path: Path, name: str, packing: Packing, key: Key) -> np.ndarray:
    with hdf5_file(path) as file:
        return unpacked(np.asarray(file[name][key]), packing)
