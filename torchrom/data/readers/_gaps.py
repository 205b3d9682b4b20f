"""Filling the gaps of one field from the points around them."""

import numpy as np

from torchrom.data.readers._lattice import sparse_weights


def fill_gaps(field: np.ndarray, mask: np.ndarray) -> None:
    """Give each gap under the mask the mean of its neighbours, in place. That solves Laplace's equation."""
    import scipy.ndimage
    import scipy.sparse
    import scipy.sparse.linalg

    known = np.isfinite(field) & mask
    gaps = np.argwhere(mask & ~known)
    if not len(gaps) or not known.any():
        return
    numbers = np.full(field.shape, -1)
    numbers[tuple(gaps.T)] = np.arange(len(gaps))
    # A faint pull towards the nearest value settles a gap that the mask cuts off from all values.
    nearest = scipy.ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    diagonal = np.full(len(gaps), 1e-12)
    right = diagonal * field[tuple(nearest[(slice(None), *gaps.T)])]
    rows, columns = [], []
    for shift in (*np.eye(field.ndim, dtype=int), *-np.eye(field.ndim, dtype=int)):
        beside = gaps + shift
        row = np.flatnonzero(((beside >= 0) & (beside < field.shape)).all(1))
        place = tuple(beside[row].T)
        diagonal[row] += mask[place]
        right[row] += np.where(known[place], field[place], 0)
        rows.append(row[numbers[place] >= 0])
        columns.append(numbers[place][numbers[place] >= 0])
    row, column = np.concatenate(rows), np.concatenate(columns)
    links = sparse_weights(np.ones(len(row)), row, column, (len(gaps), len(gaps)))
    field[tuple(gaps.T)] = scipy.sparse.linalg.spsolve(scipy.sparse.diags_array(diagonal) - links, right)
