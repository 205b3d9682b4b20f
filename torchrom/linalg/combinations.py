"""Weighted sums of operators, whose weights may change from one product to the next."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchrom.linalg.operators import Kernel, Operator

Weight = float | Tensor


class Combination:
    """Σ θₖAₖ for any θ. Operators that are stored alike are summed entry by entry."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = list(operators)
        self._stack = operators[0].stack(operators)

    def at(self, weights: Sequence[Weight]) -> Operator:
        if self._stack is None:
            return _Sum(self.operators, weights)
        return self._stack.operator(combined(weights, self._stack.entries))

    def kernel(self, weights: Sequence[Weight]) -> Kernel:
        if self._stack is None or self._stack.kernel is None:
            return self.at(weights).kernel()
        return self._stack.kernel(combined(weights, self._stack.entries))


def combined(weights: Sequence[Weight], stack: Tensor) -> Tensor:
    """Σ θₖ·stack[k], in one pass over the stack."""
    if any(isinstance(weight, Tensor) for weight in weights):
        vector = torch.stack([w.to(stack) if isinstance(w, Tensor) else stack.new_tensor(w) for w in weights])
    else:
        vector = stack.new_tensor(weights)
    return (vector @ stack.flatten(1)).view(stack.shape[1:])


class _Sum(Operator):
    def __init__(self, operators: Sequence[Operator], weights: Sequence[Weight]) -> None:
        super().__init__()
        self.size, self._parts = operators[0].size, list(zip(weights, operators, strict=True))
        self.operators = nn.ModuleList(operators)

    def forward(self, x: Tensor) -> Tensor:
        return sum((weight * operator(x) for weight, operator in self._parts), torch.zeros_like(x))

    def norm_bound(self) -> float:
        sizes = (abs(w.item() if isinstance(w, Tensor) else w) for w, _ in self._parts)
        return sum(
            size * part.norm_bound() for size, (_, part) in zip(sizes, self._parts, strict=True) if size
        )

    def seconds(self, batch: int) -> float:
        return sum(operator.seconds(batch) for _, operator in self._parts)
