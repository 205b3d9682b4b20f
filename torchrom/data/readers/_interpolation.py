"""Linear interpolation from a mesh, from scattered points or along one axis, and what it loses."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchrom.data.readers._contents import Axis, Points, require_module
from torchrom.data.readers._isolation import in_child
from torchrom.data.readers._lattice import Transfer, spanned, sparse_weights

# Without cells, a triangle this much longer than the edges around it is taken to span a hole.
_HOLE = 3.0


def from_points(points: Points, axes: Sequence[Axis], path: Path) -> Transfer:
    """`axes` has the roles of the points' columns. Every linear function is carried over exactly."""
    lines = [np.asarray(axis.values, float) for axis in axes]
    targets = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(axes))
    live = spanned(points)
    sources, wanted = points.positions[:, live], targets[:, live]
    if sum(live) == 1:
        return Transfer(tuple(axes), _along(sources[:, 0], wanted[:, 0]))
    if points.mesh is None:
        found = _delaunay(sources, wanted)
    else:
        require_module("pyvista", path, "pyvista meshio")
        found = in_child(path, "locate", points.mesh, targets, points.on_cells)
    inside = np.flatnonzero(found.reshape(len(found), -1)[:, 0] >= 0)
    interpolate = _from_cells if points.on_cells else _from_corners
    weights, rows, columns = interpolate(points, sources, wanted[inside], found[inside])
    return Transfer(tuple(axes), sparse_weights(weights, inside[rows], columns, (len(targets), len(sources))))


def along_axis(source: np.ndarray, target: Axis, period: float | None) -> Transfer:
    return Transfer((target,), _along(source.astype(float), np.asarray(target.values, float), period))


def _along(source: np.ndarray, wanted: np.ndarray, period: float | None = None) -> Any:
    line, order = np.unique(source, return_index=True)
    if period is not None:
        line, order = np.r_[line[-1] - period, line, line[0] + period], np.r_[order[-1], order, order[0]]
    left = (np.searchsorted(line, wanted) - 1).clip(0, len(line) - 2)
    share = ((wanted - line[left]) / (line[left + 1] - line[left])).round(12)
    rows = np.flatnonzero((share > -1e-6) & (share < 1 + 1e-6))
    left, share = left[rows], share[rows].clip(0, 1)
    columns = order[np.r_[left, left + 1]]
    return sparse_weights(np.r_[1 - share, share], np.r_[rows, rows], columns, (len(wanted), len(source)))


def _delaunay(sources: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The corners of the simplex around each wanted point, or -1."""
    import scipy.spatial

    centre = sources.mean(0)
    mesh = scipy.spatial.Delaunay(sources - centre)
    starts, neighbours = mesh.vertex_neighbor_vertices
    counts = np.diff(starts)
    owners = np.repeat(np.arange(len(sources)), counts)
    lengths = np.linalg.norm(sources[owners] - sources[neighbours], axis=1)
    usual = lengths[np.lexsort((lengths, owners))][(starts[:-1] + counts // 2).clip(max=len(lengths) - 1)]
    found = mesh.find_simplex(wanted - centre)
    corners = mesh.simplices[found]
    longest = np.linalg.norm(sources[corners][:, :, None] - sources[corners][:, None], axis=-1).max((1, 2))
    corners[(found < 0) | (longest > _HOLE * np.median(usual[corners], axis=1))] = -1
    return corners


def _from_corners(points: Points, sources: np.ndarray, wanted: np.ndarray, corners: np.ndarray) -> tuple:
    origin = sources[corners[:, 0]]
    edges = (sources[corners[:, 1:]] - origin[:, None]).swapaxes(1, 2)
    shares = (np.linalg.pinv(edges) @ (wanted - origin)[..., None])[..., 0]
    rows = np.repeat(np.arange(len(wanted)), corners.shape[1])
    return np.c_[1 - shares.sum(1), shares].ravel(), rows, corners.ravel()


def _from_cells(points: Points, centres: np.ndarray, wanted: np.ndarray, cells: np.ndarray) -> tuple:
    """The cell's value plus its gradient, fitted by least squares to the cells that share a node with it."""
    import scipy.sparse

    assert points.cells is not None
    incidence = scipy.sparse.csr_array((np.ones(len(points.cells[0]), bool), *points.cells))
    touching = (incidence[cells] @ incidence.T).tocoo()
    rows, others = touching.row, touching.col
    offsets = centres[others] - centres[cells[rows]]
    weighted = offsets / np.maximum((offsets**2).sum(1, keepdims=True), np.finfo(float).tiny)
    normal = np.zeros((len(cells), centres.shape[1], centres.shape[1]))
    np.add.at(normal, rows, weighted[:, :, None] * offsets[:, None])
    towards = (np.linalg.pinv(normal, 1e-10) @ (wanted - centres[cells])[..., None])[..., 0]
    shares = (towards[rows] * weighted).sum(1)
    own = 1 - np.bincount(rows, shares, len(cells))
    return np.r_[shares, own], np.r_[rows, np.arange(len(cells))], np.r_[others, cells]


def loss(transfer: Transfer, positions: np.ndarray, values: np.ndarray) -> float:
    """The largest error in a column of `values` that is taken to the lattice and interpolated back.

    It is relative to the column's variation about its mean. NaN if no point can be interpolated back.
    """
    import scipy.interpolate

    wide = [index for index, size in enumerate(transfer.shape) if size > 1]
    lines = [np.asarray(transfer.axes[index].values, float) for index in wide]
    if not wide or np.ptp(np.delete(positions, wide, 1), axis=0).sum() > 1e-6 * np.ptp(positions):
        return np.nan
    values = values.astype(np.result_type(values, float))
    gridded = transfer(values).reshape(*map(len, lines), -1)
    back = scipy.interpolate.RegularGridInterpolator(lines, gridded, bounds_error=False)(positions[:, wide])
    errors = []
    for ours, theirs in zip(back.T, values.T, strict=True):
        if (known := np.isfinite(ours - theirs)).any():
            spread = max(theirs[known].std(), 1e-9 * abs(theirs[known]).max(), np.finfo(float).tiny)
            errors.append(np.sqrt(np.mean(abs(ours - theirs)[known] ** 2)) / spread)
    return max(errors, default=np.nan)
