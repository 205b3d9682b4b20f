"""Projection, and the reduced models."""

from importlib import import_module
from typing import Any

from torchrom.models.projection import coarse_model, galerkin
from torchrom.models.reduced import ReducedModel

__all__ = ["ReducedModel", "coarse_model", "fourier_model", "galerkin"]


def __getattr__(name: str) -> Any:
    """Imports may look for the flow's baseline here."""
    if name != "fourier_model":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("torchrom.flows").fourier_model
