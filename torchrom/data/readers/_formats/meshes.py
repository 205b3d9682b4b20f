"""VTK files, XDMF and OpenFOAM cases, as the arrays that the child process gets from their libraries."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchrom.data.readers._contents import (
    Axis,
    Contents,
    Points,
    Variable,
    in_memory,
    reading,
    require_module,
    time_stamp,
)
from torchrom.data.readers._formats.text_rows import not_a_number
from torchrom.data.readers._isolation import in_child
from torchrom.data.readers._names import SPACE
from torchrom.errors import InputError

_XML_KINDS = {
    "ImageData": "vti",
    "RectilinearGrid": "vtr",
    "StructuredGrid": "vts",
    "UnstructuredGrid": "vtu",
    "PolyData": "vtp",
    "vtkMultiBlockDataSet": "vtm",
}
XML_SUFFIXES = (".pvd", *(f".{start}{kind}" for kind in _XML_KINDS.values() for start in ("", "p")))
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_VALID = "vtkValidPointMask"


def open_legacy_vtk(path: Path) -> Contents:
    try:
        return _open(".vtk", path)
    except InputError:
        _find_bad_cell(path)
        raise


def _find_bad_cell(path: Path) -> None:
    """VTK does not say where ASCII data goes wrong."""
    with path.open(errors="replace") as file:
        head = [file.readline() for _ in range(3)]
        for number, line in enumerate(file if "ASCII" in head[2].upper() else (), 4):
            words = line.split()
            bad = [column for column, word in enumerate(words) if not _NUMBER.fullmatch(word)]
            if bad and re.match(r"\s*[-+]?\.?\d", line) and line.endswith("\n"):
                raise not_a_number(path, number, bad[0], words[bad[0]])


def open_vtk_xml(path: Path) -> Contents:
    with path.open("rb") as file:
        match = re.search(rb"<VTKFile[^>]*?\stype=[\"'](\w+)", file.read(4096))
    kinds = {"Collection": "pvd", **_XML_KINDS, **{f"P{name}": f"p{end}" for name, end in _XML_KINDS.items()}}
    if match is None or match[1].decode() not in kinds:
        raise ValueError("it names no known kind of grid")
    return _open(f".{kinds[match[1].decode()]}", path)


def open_xdmf(path: Path) -> Contents:
    require_module("meshio", path, "pyvista meshio h5py")
    require_module("h5py", path, "pyvista meshio h5py")
    return _open("xdmf", path)


def open_foam(path: Path) -> Contents:
    """VTK takes the case's own controlDict in place of a .foam file, so none has to be written."""
    case = path if path.is_dir() else path.parent
    if not (case / "system" / "controlDict").is_file():
        raise InputError(f"{case} has no system/controlDict. Give the whole OpenFOAM case.")
    return _open("foam", case / "system" / "controlDict", case)


def _open(kind: str, file: Path, shown: Path | None = None) -> Contents:
    path = shown or file
    require_module("pyvista", path, "pyvista meshio")
    times = in_child(path, "mesh_steps", kind, file)
    parts = [partial(_step, path, (kind, file, step), time) for step, time in enumerate(times)]
    return parts[0]() if len(parts) == 1 else Contents(path, {}, parts=parts)


def _step(path: Path, mesh: tuple[str, Path, int], time: float | None) -> Contents:
    with reading(path):
        found = in_child(path, "read_mesh", mesh)
    variables: dict[str, list[Variable]] = {"nodes": [], "cells": []}
    for place, listed in variables.items():
        arrays = {name: item for name, item in found[place].items() if item.dtype.kind in "biuf"}
        axes, shape = _layout(found, mesh, place == "cells") if arrays else ((), ())
        valid = arrays.pop(_VALID, None)
        for name, values in arrays.items():
            values = values.reshape(len(values), -1)
            if valid is not None and not valid.all():
                values = np.where(valid.reshape(-1, 1) != 0, values, np.nan)
            count = values.shape[1]
            labels = {2: SPACE[:2], 3: SPACE, 9: tuple(a + b for a in SPACE for b in SPACE)}.get(count, ())
            name = f"cells/{name}" if place == "cells" and name in found["nodes"] else name
            values = values.reshape(*shape, *[count] * (count > 1))
            own = (*axes, *[Axis("c", labels=labels)] * (count > 1))
            listed.append(in_memory(path, name, values, axes=own, auxiliary=name.startswith("vtk")))
    everything = [*variables["nodes"], *variables["cells"]]
    fields = [[item for item in listed if item.dtype.kind == "f"] for listed in variables.values()]
    default = [item.name for item in max(fields, key=len)]
    others = [item.name for item in everything if item.name not in default and not item.auxiliary]
    notes = [f"Arrays that are read only if named: {', '.join(others)}."] * bool(others and default)
    time = found["time"] if time is None else time
    return Contents.of(path, everything + time_stamp(path, time), default=default, notes=notes)


def _layout(found: dict[str, Any], mesh: tuple, on_cells: bool) -> tuple[tuple[Axis, ...], tuple[int, ...]]:
    """The axes and the shape of one value per node or cell."""
    if "lines" in found:
        axes = []
        for role, line in zip(SPACE, found["lines"], strict=True):
            centred = on_cells and len(line) > 1
            walls = (float(line.min()), float(line.max())) if centred else None
            axes.append(Axis(role, role, (line[1:] + line[:-1]) / 2 if centred else line, walls=walls))
        return tuple(axes[::-1]), tuple(len(np.asarray(axis.values)) for axis in axes[::-1])
    nodes, values = found["points"], found["centres" if on_cells else "points"]
    columns = tuple(
        Axis(role, role, own, walls=(float(line.min()), float(line.max())) if on_cells else None)
        for role, own, line in zip(SPACE, values.T, nodes.T, strict=True)
    )
    meshed = len(found["connectivity"][0]) > len(found["connectivity"][1])
    points = Points(columns, found["connectivity"], mesh, on_cells) if meshed else Points(columns)
    return (Axis(points=points),), (len(values),)
