"""All that is special to incompressible flow: its equation, its bases and its fast convection."""

from torchrom.flows.fourier import fourier_model
from torchrom.flows.navier_stokes import Kolmogorov

__all__ = ["Kolmogorov", "fourier_model"]
