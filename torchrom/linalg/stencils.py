"""Products with a matrix whose rows are nearly all one stencil. They read no entries, only the vector."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrom.linalg.operators import Kernel

_MOST_WEIGHTS = 32


class Stencil:
    """Weights by their offsets, and the few entries by which the matrix differs, as at its seams."""

    def __init__(self, weights: dict[int, float], rest: Any) -> None:
        size = rest.shape[0]
        self._bands = [(max(-k, 0), max(k, 0), size - abs(k), weight) for k, weight in weights.items()]
        self._rows, self._columns = (torch.from_numpy(index).long() for index in (rest.row, rest.col))
        self._values = torch.from_numpy(rest.data)

    def _add(self, result: Tensor, x: Tensor, alpha: float) -> Tensor:
        for row, column, length, weight in self._bands:
            result.narrow(1, row, length).add_(x.narrow(1, column, length), alpha=alpha * weight)
        picked = x.gather(1, self._columns.expand(len(x), -1)) * (alpha * self._values)
        return result.scatter_add_(1, self._rows.expand(len(x), -1), picked)

    def product(self, x: Tensor) -> Tensor:
        return self._add(torch.zeros_like(x, memory_format=torch.contiguous_format), x, 1.0)

    def kernel(self) -> Kernel:
        return lambda base, x, alpha: self._add(base.expand_as(x).clone(), x, alpha)


def stencil_of(matrix: Any) -> Stencil | None:
    """That of a real SciPy CSR matrix, or None if more than a few of its entries differ from any one."""
    from scipy.sparse import diags_array

    size = matrix.shape[0]
    found = []
    for row in (size * np.array([0.236, 0.382, 0.618, 0.764, 0.854])).astype(int).tolist():
        entries = slice(*matrix.indptr[row : row + 2])
        found.append(
            dict(zip((matrix.indices[entries] - row).tolist(), matrix.data[entries].tolist(), strict=True))
        )
    weights = max(found, key=found.count)
    if found.count(weights) < 3 or not 0 < len(weights) <= _MOST_WEIGHTS:
        return None
    regular = diags_array([*weights.values()], offsets=[*weights], shape=matrix.shape, dtype=matrix.dtype)
    rest = (matrix - regular.tocsr()).tocoo()
    return Stencil(weights, rest) if rest.nnz <= size // 8 else None
