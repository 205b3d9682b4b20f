"""The equation of a config. These names are `_target_`s of the `problem` group."""

from torchrom.experiments.equations.building import burgers
from torchrom.experiments.equations.linear_system import linear
from torchrom.experiments.equations.typed import pde

__all__ = ["burgers", "linear", "pde"]
