"""The script that `_isolation` runs: all calls of VTK, meshio and SciPy's MATLAB reader.

It imports nothing of torchrom. A mesh is named by a tuple `(kind, path, step)`, or given as
`("cells", nodes, cells, dimension)`.
"""

import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

_CELL_TYPES = {(2, 3): 5, (2, 4): 9, (3, 4): 10, (3, 8): 12}
_GHOSTS = "vtkGhostType"


def list_matlab(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each array. SciPy cannot list a string, a table or another object."""
    import scipy.io

    with path.open("rb") as file:
        with suppress(TypeError):
            return scipy.io.whosmat(file)
        listed = []
        for _, part in scipy.io.matlab.varmats_from_mat(file):
            with suppress(TypeError):
                listed += scipy.io.whosmat(part)
        return listed


def load_matlab(path: Path, names: list[str]) -> dict[str, Any]:
    import scipy.io

    with path.open("rb") as file:
        saved = scipy.io.loadmat(file)
    return {name: saved[name] for name in names if name in saved}


def mesh_steps(kind: str, path: Path) -> list[float | None]:
    """The time of each step in a file, as it is now."""
    import pyvista  # noqa: F401 (It takes over VTK's log when it is first imported.)

    _steps.cache_clear()
    with _vtk_errors():
        return [time for time, _ in _steps(kind, path)]


def read_mesh(mesh: tuple) -> dict[str, Any]:
    """The arrays at the `nodes` and the `cells`, with the `lines` of a lattice or else the points."""
    import pyvista

    with _vtk_errors():
        grid = _grid(mesh)
        found: dict[str, Any] = {
            place: {name: np.array(data[name]) for name in data if name != _GHOSTS}
            for place, data in (("nodes", grid.point_data), ("cells", grid.cell_data))
        }
        stamps = [grid.field_data[key] for key in grid.field_data if key.lower() in ("time", "timevalue")]
        found["time"] = next((float(v[0]) for v in stamps if v.size == 1 and v.dtype.kind in "iuf"), None)
        if isinstance(grid, pyvista.RectilinearGrid):
            return found | {"lines": [np.array(line) for line in (grid.x, grid.y, grid.z)]}
        if not ((grid.cell_connectivity >= 0) & (grid.cell_connectivity < grid.n_points)).all():
            raise ValueError("its cells name nodes that it lacks")
        return found | {
            "points": np.array(grid.points),
            "centres": _centres(grid) if found["cells"] else None,
            "connectivity": (np.array(grid.cell_connectivity), np.array(grid.offset)),
        }


def _centres(grid: Any) -> np.ndarray:
    if (grid.celltypes == 42).any():  # VTK's centre of a polyhedron is that of its bounding box.
        sums = np.add.reduceat(np.asarray(grid.points, float)[grid.cell_connectivity], grid.offset[:-1])
        return (sums / np.diff(grid.offset)[:, None]).astype(grid.points.dtype)
    return np.array(grid.cell_centers().points, grid.points.dtype)


def locate(mesh: tuple, targets: np.ndarray, on_cells: bool) -> np.ndarray:
    """The cell that holds each target, or else the corners of the simplex that does. Outside, -1."""
    import pyvista

    with _vtk_errors():
        grid = _grid(mesh).cast_to_unstructured_grid()
        grid.clear_data()
        if not on_cells:
            grid.point_data["node"] = np.arange(grid.n_points)
            grid = grid.triangulate()
            sizes = np.diff(grid.offset)
            grid = grid.extract_cells(np.flatnonzero(sizes == sizes.max()))
        grid.cell_data["cell"] = np.arange(grid.n_cells)
        probes = pyvista.PolyData(_in_space(targets))
        probes = probes.sample(grid, tolerance=1e-7 * grid.length, locator="static_cell")
    outside, cells = np.asarray(probes["vtkValidPointMask"]) == 0, np.array(probes["cell"])
    if not on_cells:
        cells = np.asarray(grid["node"])[grid.cell_connectivity.reshape(grid.n_cells, -1)[cells]]
    cells[outside] = -1
    return cells


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


@contextmanager
def _vtk_errors(ignored: bool = False) -> Iterator[None]:
    """VTK only logs that a file is damaged, at times as a mere warning, and goes on with what it has."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    before, log = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
    errors = [entry for entry in log.GetOutput().split("\n\n") if "error" in entry.lower()]
    if errors and not ignored:
        raise ValueError(errors[0].strip().split("\n", 1)[-1].split("): ", 1)[-1])


def _grid(mesh: tuple) -> Any:
    """One rectilinear or unstructured grid, without ghost cells and blanked ones."""
    import pyvista

    if mesh[0] == "cells":
        _, nodes, cells, dimension = mesh
        return pyvista.UnstructuredGrid({_CELL_TYPES[dimension, cells.shape[1]]: cells}, _in_space(nodes))
    kind, path, step = mesh
    grid = _steps(kind, path)[step][1]()
    if isinstance(grid, pyvista.MultiBlock | pyvista.PartitionedDataSet):
        blocks = list(pyvista.MultiBlock(list(grid)).recursive_iterator(skip_none=True, skip_empty=True))
        # Walls and probes are blocks too, of fewer dimensions.
        blocks = [block for block in blocks if block.dimensionality == max(b.dimensionality for b in blocks)]
        grid = blocks[0] if len(blocks) == 1 else pyvista.MultiBlock(blocks).combine()
    if not grid.n_points:
        raise ValueError("it holds no points")
    ghosts = [np.asarray(data.get(_GHOSTS, [0])) for data in (grid.cell_data, grid.point_data)]
    hidden = ghosts[0].any() or (ghosts[1] & 2).any()
    if isinstance(grid, pyvista.ImageData) and not hidden and (grid.direction_matrix == np.eye(3)).all():
        return grid.cast_to_rectilinear_grid()
    if isinstance(grid, pyvista.RectilinearGrid) and not hidden:
        return grid
    if hidden:
        shown = (
            np.broadcast_to(ghosts[0] == 0, grid.n_cells),
            np.broadcast_to(ghosts[1] & 2 == 0, grid.n_points),
        )
        grid.point_data["shown"] = shown[1].astype(float)
        for data in (grid.cell_data, grid.point_data):
            data.pop(_GHOSTS, None)
        whole = grid.point_data_to_cell_data()["shown"] > 1 - 1e-9
        del grid.point_data["shown"]
        grid = grid.extract_cells(np.flatnonzero(shown[0] & whole))
    cast = grid.cast_to_unstructured_grid()
    # The cast sorts the arrays by name, but channels keep the file's order.
    for old, new in ((grid.point_data, cast.point_data), (grid.cell_data, cast.cell_data)):
        for name in old:
            new[name] = new.pop(name)
    return cast


@lru_cache(maxsize=1)
def _steps(kind: str, path: Path) -> list[tuple[float | None, Callable[[], Any]]]:
    import pyvista

    if kind == "xdmf" and (steps := _xdmf_steps(path)):
        return steps
    if kind == "foam":
        with _vtk_errors(ignored=True):  # At first it looks for a case that has been put together.
            reader = pyvista.POpenFOAMReader(path)
        case = path.parents[1]
        if len(list(case.glob("processor0/[0-9]*"))) > len(list(case.glob("[0-9]*"))):
            reader.case_type = "decomposed"
        reader.reader.UpdateInformation()
        reader.cell_to_point_creation = False
        reader.disable_all_patch_arrays()
        reader.enable_patch_array("internalMesh")
    else:
        reader = pyvista.get_reader(path, force_ext=".xdmf" if kind == "xdmf" else kind)
    if kind == ".vtk" and b"\nASCII" in (text := path.read_bytes())[:1024].upper() and text[-1:].strip():
        # If the text ends in a number, VTK misses that it is cut short, and serves unset memory.
        reader.reader.ReadFromInputStringOn()
        reader.reader.SetInputString(text.decode("ascii", "replace") + "\n")
    times = sorted(set(getattr(reader, "time_values", None) or ()))
    return [(time, partial(_at_time, reader, time)) for time in times] or [(None, reader.read)]


def _at_time(reader: Any, time: float) -> Any:
    reader.set_active_time_value(time)
    return reader.read()


def _xdmf_steps(path: Path) -> list[tuple[float | None, Callable[[], Any]]]:
    """Unstructured meshes go through meshio, since VTK crashes on those of FEniCSx. It has the others."""
    from xml.etree import ElementTree

    import meshio
    import pyvista

    root = ElementTree.parse(path).getroot()
    if any("mesh" in str(item.attrib).lower() for item in root.iter("Topology")):
        return []
    if root.find("Domain/Grid[@CollectionType='Temporal']") is None:
        stamp = root.find(".//Time[@Value]")
        time = None if stamp is None else float(stamp.attrib["Value"])
        return [(time, lambda: pyvista.from_meshio(meshio.xdmf.read(path)))]
    try:
        series = meshio.xdmf.TimeSeriesReader(path)
    except meshio.ReadError:
        return []
    # FEniCS gives each function a collection of its own.
    grids: dict[float, list[Any]] = {}
    for grid in series.domain.findall("Grid[@CollectionType='Temporal']/Grid"):
        stamp = grid.find("Time[@Value]")
        if stamp is None or grid.get("GridType") == "Collection":
            return []
        grids.setdefault(float(stamp.attrib["Value"]), []).append(grid)
    return [(time, partial(_xdmf_step, series, series.mesh_grid, grids[time])) for time in sorted(grids)]


def _xdmf_step(series: Any, shared: Any, grids: list[Any]) -> Any:
    import meshio
    import pyvista

    series.mesh_grid = next((grid for grid in grids if grid.find("Geometry") is not None), shared)
    series.collection, series.hdf5_files = grids, {}
    with series:
        mesh = meshio.Mesh(*series.read_points_cells())
        for _, at_nodes, in_cells in map(series.read_data, range(len(grids))):
            mesh.point_data |= at_nodes
            mesh.cell_data |= in_cells
    if any(len(values) != len(mesh.points) for values in mesh.point_data.values()):
        raise ValueError("its fields do not fit its mesh")
    return pyvista.from_meshio(mesh)


def _serve() -> None:
    calls, answers = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.
    warnings.simplefilter("ignore")
    while calls.peek(1):
        function, arguments = pickle.load(calls)
        answer: tuple[BaseException | None, Any]
        try:
            answer = None, globals()[function](*arguments)
        except (FileNotFoundError, PermissionError, MemoryError) as error:
            answer = error, None
        except Exception as error:
            answer = ValueError(str(error) or type(error).__name__), None
        pickle.dump(answer, answers, 5)
        answers.flush()


if __name__ == "__main__":
    _serve()
