"""Closure networks. Their Lightning modules are in `torchrom.closures.training`, imported only on request."""

from torchrom.closures.networks import ConvClosure, StencilClosure

__all__ = ["ConvClosure", "StencilClosure"]
