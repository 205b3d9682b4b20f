"""Galerkin projection and the reduced models."""

from torchrom.models.projection import coarse_model, fourier_model, galerkin
from torchrom.models.reduced import ReducedModel

__all__ = ["ReducedModel", "coarse_model", "fourier_model", "galerkin"]
