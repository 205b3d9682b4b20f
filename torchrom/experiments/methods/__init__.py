"""From a case to a basis and a model. `Pod` and `Coarse` are `_target_`s of the `rom` group."""

from importlib import import_module

from torchrom.experiments.methods.options import Built, Coarse, Pod

__all__ = ["Built", "Coarse", "Pod"]


def __getattr__(name: str) -> type:
    if name == "Fourier":  # See `experiments.RENAMED`.
        return import_module("torchrom.experiments.flow").Fourier
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
