"""Full-order equations."""

from importlib import import_module
from typing import Any

from torchrom.problems.advection import AdvectionDiffusion
from torchrom.problems.base import Problem
from torchrom.problems.waves import Burgers, KdV

__all__ = ["AdvectionDiffusion", "Burgers", "KdV", "Kolmogorov", "Problem"]


def __getattr__(name: str) -> Any:
    """Imports and Hydra targets may look for the flow here."""
    if name not in ("Kolmogorov", "navier_stokes"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module("torchrom.flows.navier_stokes")
    return getattr(module, name, module)
