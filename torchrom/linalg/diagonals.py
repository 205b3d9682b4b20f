"""Products with the matrix of a stencil, by diagonals. Its rows are too short for CSR to be fast."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrom.linalg.operators import Kernel

_MOST_DIAGONALS = 16


@dataclass(frozen=True)
class Diagonals:
    """A layout of a matrix's entries: whole diagonals by row, and then the few entries off them.

    Those, as at the seams of a periodic grid, are added one by one.
    """

    size: int
    offsets: list[int]
    #: Where each entry of the matrix goes.
    places: Tensor
    rows: Tensor
    columns: Tensor

    def packed(self, values: Tensor) -> Tensor:
        empty = values.new_zeros(*values.shape[:-1], len(self.offsets) * self.size + len(self.rows))
        return empty.index_copy_(-1, self.places, values)

    def kernel(self, packed: Tensor) -> Kernel:
        size, rows, columns = self.size, self.rows, self.columns
        main, *others, values = packed.split([size] * len(self.offsets) + [len(rows)])
        bands = [
            (max(-k, 0), max(k, 0), size - abs(k), band.narrow(0, max(-k, 0), size - abs(k)))
            for k, band in zip(self.offsets[1:], others, strict=True)
        ]

        def multiply_add(base: Tensor, x: Tensor, alpha: float) -> Tensor:
            result, batch = torch.addcmul(base, main, x, value=alpha), len(x)
            for row, column, length, band in bands:
                result.narrow(1, row, length).addcmul_(band, x.narrow(1, column, length), value=alpha)
            return result.scatter_add_(
                1, rows.expand(batch, -1), x.gather(1, columns.expand(batch, -1)) * (alpha * values)
            )

        return multiply_add


def by_diagonals(rows: Tensor, columns: Tensor, size: int) -> Diagonals | None:
    """The layout for these coordinates, or None unless a few diagonals hold nearly all of them."""
    shifted = columns - rows + size
    counts = torch.bincount(shifted, minlength=2 * size)
    counts[size] = 0
    full = torch.cat([rows.new_tensor([size]), (counts > size // 2).nonzero()[:, 0]])
    band = torch.full_like(counts, -1).index_put_((full,), torch.arange(len(full), device=rows.device))[
        shifted
    ]
    others = band < 0
    if len(full) > _MOST_DIAGONALS + 1 or others.sum() > size // 8:
        return None
    places = torch.where(others, len(full) * size + others.cumsum(0) - 1, band * size + rows)
    return Diagonals(size, (full - size).tolist(), places, rows[others], columns[others])
