"""Time steppers, which serve full and reduced models alike."""

from torchrom.integrators.base import Integrator
from torchrom.integrators.explicit import RK4
from torchrom.integrators.exponential import Exponential
from torchrom.integrators.implicit import CrankNicolson, GaussLegendre
from torchrom.integrators.magnus import Magnus

__all__ = ["RK4", "CrankNicolson", "Exponential", "GaussLegendre", "Integrator", "Magnus"]
