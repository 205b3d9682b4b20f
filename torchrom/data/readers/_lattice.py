"""The one step from a list of points, be it a table or a mesh, to the lattice that they form."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchrom._checks import require_memory
from torchrom.data.readers._contents import Axis, Points, Variable
from torchrom.errors import InputError

# Coordinates count as equal within the first of these fractions of their size that gives a lattice.
_ROUND_OFF = (0, 1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4)


@dataclass(frozen=True, eq=False)
class Transfer:
    """A sparse matrix from values at points to values on the lattice of `axes`. Empty rows give NaN."""

    axes: tuple[Axis, ...]
    weights: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(np.asarray(axis.values)) for axis in self.axes)

    @property
    def holes(self) -> np.ndarray:
        return np.diff(self.weights.indptr) == 0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        result = (self.weights @ values.astype(np.result_type(values, float))).astype(_floating(values.dtype))
        result[self.holes] = np.nan
        return result

    def applied(self, variable: Variable, position: int) -> Variable:
        moved = variable.spliced(range(position, position + 1), self.axes, self.shape, self)
        return replace(moved, dtype=_floating(variable.dtype))


def _floating(dtype: np.dtype) -> np.dtype:
    return dtype.newbyteorder("=") if dtype.kind in "fc" else np.dtype(float)


def sparse_weights(weights: Any, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    import scipy.sparse

    matrix = scipy.sparse.csr_array((weights, (rows, columns)), shape)
    matrix.eliminate_zeros()  # A missing value must not spread through a weight of zero.
    return matrix


def points_position(variable: Variable) -> int | None:
    return next((position for position, axis in enumerate(variable.axes) if axis.points), None)


def structured_points(columns: Sequence[Axis], shape: Sequence[int]) -> Points:
    """The nodes of a curved grid, in C order, with the quadrilaterals or hexahedra between them."""
    numbers = np.arange(math.prod(shape)).reshape([size for size in shape if size > 1])
    if numbers.ndim < 2:
        return Points(tuple(columns))
    lower, upper = slice(-1), slice(1, None)
    ring = [(lower, lower), (upper, lower), (upper, upper), (lower, upper)]
    corners = ring if numbers.ndim == 2 else [(*c, z) for z, c in itertools.product((lower, upper), ring)]
    return meshed_points(columns, np.stack([numbers[corner].ravel() for corner in corners], 1), numbers.ndim)


def meshed_points(columns: Sequence[Axis], cells: np.ndarray, dimension: int) -> Points:
    """Nodes with cells of one kind, each a row of node numbers."""
    points = Points(tuple(columns), (cells.ravel(), np.arange(len(cells) + 1) * cells.shape[1]))
    return replace(points, mesh=("cells", points.positions, cells, dimension))


def spanned(points: Points) -> list[bool]:
    """For each coordinate, whether it varies by more than round-off."""
    stored = [np.asarray(column.values) for column in points.columns]
    widths = [float(np.ptp(values.astype(float))) for values in stored]
    noise = [4e-7 * abs(v).max() if v.dtype == np.float32 else 1e-13 * abs(v).max() for v in stored]
    return [width > max(1e-9 * max(widths), level) for width, level in zip(widths, noise, strict=True)]


def lattice_of(points: Points, source: Variable) -> Transfer | None:
    """None unless the points, in any order and with holes, are those of a rectilinear lattice."""
    stored = [np.asarray(column.values) for column in points.columns]
    if not all(np.isfinite(values).all() for values in stored):
        raise InputError(f"Some points of {source} have no finite coordinates. Leave them out of the file.")
    live, tried, distinct = spanned(points), set(), None
    for tolerance in _ROUND_OFF:
        lines = [
            _lines(values, tolerance if wide else None) for values, wide in zip(stored, live, strict=True)
        ]
        shape = tuple(len(line) for line, _ in lines)
        if shape in tried or math.prod(shape) > 1000 * len(stored[0]):
            continue
        tried.add(shape)
        indices = [index for _, index in lines]
        sites = np.ravel_multi_index(indices, shape)
        taken, counts = np.unique(sites, return_counts=True)
        distinct = distinct or (len(taken) if tolerance >= 1e-9 else None)
        if len(taken) < (distinct or 0):
            return None  # Points that are truly apart would be merged.
        if not (_planes_meet(taken, shape, points.cells is not None) and _cells_fit(points, indices)):
            continue
        if points.cells is None and 4 * len(taken) < 3 * len(sites):
            raise InputError(
                f"The {len(sites):,} points of {source} lie at only {len(taken):,} places. Name the "
                "coordinate that tells them apart, such as t or z."
            )
        require_memory(32 * math.prod(shape), f"The lattice of {source}", "Resample it with data.resample.")
        shares = 1 / counts[np.searchsorted(taken, sites)]
        axes = (replace(axis, values=line) for axis, (line, _) in zip(points.columns, lines, strict=True))
        size = (math.prod(shape), len(sites))
        return Transfer(tuple(axes), sparse_weights(shares, sites, np.arange(len(sites)), size))
    return None


def _lines(values: np.ndarray, tolerance: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct coordinates, and which of them each point has."""
    if tolerance is None:
        return values[:1], np.zeros(len(values), int)
    distinct, which = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct.astype(float))
    starts = np.r_[True, gaps > min(tolerance * abs(values).max(), 0.02 * gaps.max())]
    first = np.flatnonzero(starts)
    middle = (first + np.r_[first[1:], len(distinct)] - 1) // 2
    return distinct[middle], (np.cumsum(starts) - 1)[which]


def _planes_meet(taken: np.ndarray, shape: tuple[int, ...], has_cells: bool) -> bool:
    """On a lattice most points of a plane have a neighbour in the next. Scattered points have none."""
    for axis, index in enumerate(np.unravel_index(taken, shape)):
        counts = np.bincount(index, minlength=shape[axis])
        linked = np.isin(taken + math.prod(shape[axis + 1 :]), taken, assume_unique=True)
        links = np.bincount(index[linked], minlength=shape[axis])[:-1]
        if (2 * links < np.minimum(counts[:-1], counts[1:])).any():
            return False
        # A thin plane between full ones belongs to a refined patch.
        if not has_cells and (2 * counts[1:-1] < np.minimum(counts[:-2], counts[2:])).any():
            return False
    return True


def _cells_fit(points: Points, indices: list[np.ndarray]) -> bool:
    """In a locally refined mesh, coarse cells reach over more planes of nodes than fine ones do."""
    if points.cells is None or points.on_cells or len(points.cells[1]) < 2:
        return True
    nodes, starts = points.cells
    for index in indices:
        spans = np.maximum.reduceat(index[nodes], starts[:-1]) - np.minimum.reduceat(
            index[nodes], starts[:-1]
        )
        if len(np.unique(spans[spans > 0])) > 1:
            return False
    return True
