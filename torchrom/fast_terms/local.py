"""Nonlinear terms that are a pointwise function between two sets of linear operators."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrom.equations.terms import arguments_read
from torchrom.linalg.operators import Operator

#: A channel, and an operator on one channel's flat values, or None for the identity.
Link = tuple[int, Operator | None]


class LocalFunction(nn.Module):
    """N(u) = Σₖ Sₖ·combine(D₁u, D₂u, …, c₁, c₂, …)ₖ, where `combine` acts on each point alone.

    Args:
        combine: Takes a list of the inputs and then the coefficients, which broadcast to `(batch, points)`,
            and by name the values that it reads. Returns one such tensor per output.
        inputs: The channel that each D reads.
        outputs: The channel that each S adds to.
        coefficients: `(coefficient, *space)`: fixed fields.
    """

    coefficients: Tensor | None

    def __init__(
        self,
        combine: Callable[..., Sequence[Tensor]],
        inputs: Sequence[Link],
        outputs: Sequence[Link],
        coefficients: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.combine, self.reads = combine, arguments_read(combine)
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.operators = nn.ModuleList({op: None for _, op in (*inputs, *outputs) if op is not None})
        self.register_buffer("coefficients", coefficients)

    def pointwise(self, fields: Tensor, **values: Any) -> list[Tensor]:
        """What `combine` gives on the whole grid: `(batch, point)` per output."""
        flat = fields.flatten(2)
        inputs = [flat[:, c] if op is None else op(flat[:, c].contiguous()) for c, op in self.inputs]
        fixed = [] if self.coefficients is None else self.coefficients.flatten(1)
        columns = {name: value.view(-1, 1) for name, value in values.items()}
        return [part.expand_as(flat[:, 0]) for part in self.combine([*inputs, *fixed], **columns)]

    def forward(self, fields: Tensor, **values: Any) -> Tensor:
        sums: dict[int, Tensor] = {}
        for (channel, operator), part in zip(self.outputs, self.pointwise(fields, **values), strict=True):
            part = part if operator is None else operator(part.contiguous())
            sums[channel] = sums[channel] + part if channel in sums else part
        if fields.shape[1] == 1:
            return sums[0].reshape(fields.shape)
        zero = fields.new_zeros(()).expand_as(sums[self.outputs[0][0]])
        return torch.stack([sums.get(c, zero) for c in range(fields.shape[1])], 1).view(fields.shape)
