"""Full-order equations."""

from torchrom.problems.advection import AdvectionDiffusion
from torchrom.problems.base import Problem
from torchrom.problems.navier_stokes import Kolmogorov
from torchrom.problems.waves import Burgers, KdV

__all__ = ["AdvectionDiffusion", "Burgers", "KdV", "Kolmogorov", "Problem"]
