"""Many products with one table of blocks that needs a gradient.

Autograd would form an outer product of the table's size for each. Here a product hands its two factors back
as the gradient of a placeholder, and one matrix product sums those of many placeholders.
"""

from typing import Any

import torch
from torch import Tensor

from torchrom.linalg.caching import Map

_MOST_AT_ONCE = 64


def deferred_products(table: Tensor) -> Map:
    """x `(tile, 1, m)` ↦ x·tableᵀ, for a table `(tile, q, m)`."""
    free: list[Tensor] = []
    count = 1

    def product(x: Tensor) -> Tensor:
        nonlocal count
        if not torch.is_grad_enabled():
            return torch.bmm(x, table.mT)
        if not free:
            count = min(2 * count, _MOST_AT_ONCE)
            free.extend(_Placeholders.apply(table, count))
        return _Product.apply(x, table, free.pop())

    return product


class _Placeholders(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, count: int) -> tuple[Tensor, ...]:
        tiles, *ctx.sizes = table.shape
        ctx.set_materialize_grads(False)
        return tuple(table.new_zeros(()).expand(tiles, 1, sum(ctx.sizes)) for _ in range(count))

    @staticmethod
    def backward(ctx: Any, *factors: Tensor | None) -> tuple[Tensor | None, None]:
        if not (used := [pair for pair in factors if pair is not None]):
            return None, None
        left, right = torch.cat(used, 1).split(ctx.sizes, 2)
        return left.mT @ right, None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, table: Tensor, placeholder: Tensor) -> Tensor:
        ctx.save_for_backward(x, table)
        return torch.bmm(x, table.mT)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, Tensor]:
        x, table = ctx.saved_tensors
        return torch.bmm(gradient, table), None, torch.cat([gradient, x], 2)
