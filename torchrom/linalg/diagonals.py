"""Products with the matrix of a stencil, by diagonals. Its rows are too short for CSR to be fast."""

import torch
from torch import Tensor

from torchrom.linalg.operators import Kernel

_MOST_DIAGONALS = 16


def diagonal_kernel(rows: Tensor, columns: Tensor, values: Tensor, size: int) -> Kernel | None:
    """A multiply-add from the coordinates of a matrix, or None unless a few diagonals hold nearly all of it.

    The entries off them, as at the seams of a periodic grid, are added one by one.
    """
    offsets = columns - rows
    found, counts = offsets.unique(return_counts=True)
    full = found[(counts > size // 2) & (found != 0)]
    others = ~torch.isin(offsets, full) & (offsets != 0)
    if len(full) > _MOST_DIAGONALS or others.sum() > size // 8:
        return None

    def diagonal(offset: int) -> Tensor:
        on = offsets == offset
        return values.new_zeros(size - abs(offset)).index_put((rows[on] + min(offset, 0),), values[on])

    main, bands = diagonal(0), [(max(-k, 0), max(k, 0), size - abs(k), diagonal(k)) for k in full.tolist()]
    rows, columns, values = rows[others], columns[others], values[others]

    def multiply_add(base: Tensor, x: Tensor, alpha: float) -> Tensor:
        result, batch = torch.addcmul(base, main, x, value=alpha), len(x)
        for row, column, length, band in bands:
            result.narrow(1, row, length).addcmul_(band, x.narrow(1, column, length), value=alpha)
        return result.scatter_add_(
            1, rows.expand(batch, -1), x.gather(1, columns.expand(batch, -1)) * (alpha * values)
        )

    return multiply_add
