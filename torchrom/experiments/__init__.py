"""Turns a config into a run. Only this part knows Hydra. Its Python names are internal.

`cli` starts one of the `tasks` with the settings from `config`. A task opens one of the `cases` on one of the
`equations`, fits one of the `methods`, and hands what it finds to `results`. `runtime` serves them all.
"""

from importlib import import_module
from types import ModuleType

#: Names that configs and checkpoints of earlier releases hold, and what they stand for.
RENAMED = {
    "torchrom.experiments.linear_system.linear": "torchrom.experiments.equations.linear",
    "torchrom.experiments.methods.Fourier": "torchrom.experiments.flow.Fourier",
}


def __getattr__(name: str) -> ModuleType:
    """Hydra resolves a `_target_` attribute by attribute, and so finds a former name here."""
    if name == "linear_system":
        return import_module("torchrom.experiments.equations.linear_system")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
