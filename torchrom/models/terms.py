"""Nonlinear terms of reduced models: the interface, and the two forms that work for any function."""

from torch import nn

from torchrom.bases.base import Basis
from torchrom.linalg.caching import Map
from torchrom.linalg.frames import Frame
from torchrom.problems.base import checked_call, on_states


class Term(nn.Module):
    """ΦᵀN(Φa), or a cheaper equivalent."""

    def bind(self, basis: Basis, frame: Frame) -> Map:
        """The term's contribution to the rate, as a function of working states."""
        raise NotImplementedError


class DecodedTerm(Term):
    """Decode, evaluate on the fine grid, encode. It is slow and general, and the fast terms must match it."""

    def __init__(self, function: Map) -> None:
        super().__init__()
        self.function = function

    def bind(self, basis: Basis, frame: Frame) -> Map:
        return lambda z: frame.reduce(
            basis._analyze(checked_call(self.function, basis._synthesize(frame.leave(z))))
        )


class CoarseTerm(DecodedTerm):
    """The term of a coarse model, whose coefficients are fields already."""

    def bind(self, basis: Basis, frame: Frame) -> Map:
        return on_states(self.function, basis.coefficient_shape, frame)
