"""`basis_runs`: the settings of the runs, at other values of the parameters, that one basis learns from."""

import itertools

from torchrom.errors import InputError
from torchrom.experiments.config.composing import plain
from torchrom.experiments.config.settings import Settings
from torchrom.experiments.equations.building import equation_settings


def basis_runs(settings: Settings) -> list[Settings]:
    """One for each combination. A name is one of `problem.parameters`, or else a key of the equation."""
    config = settings.config
    if not (lists := plain(config.basis_runs)):
        return []
    if config.data.path is not None:
        raise InputError("basis_runs are solved, but data.path brings the snapshots. Leave one of them out.")
    if not isinstance(lists, dict) or not all(
        isinstance(values, list) and values for values in lists.values()
    ):
        raise InputError(
            f"basis_runs holds a list per name, as basis_runs.nu=[0.001,0.004], but got {lists}."
        )
    equation = equation_settings(config)
    keys = {name: f"problem.{name}" for name in equation if name not in ("_target_", "parameters")}
    keys |= {name: f"problem.parameters.{name}" for name in equation.get("parameters") or ()}
    if unknown := [name for name in lists if name not in keys]:
        raise InputError(f"basis_runs.{unknown[0]} is nothing that the equation has. Use {', '.join(keys)}.")
    return [
        settings.with_values(
            {"basis_runs": {}, **dict(zip(map(keys.__getitem__, lists), values, strict=True))}
        )
        for values in itertools.product(*lists.values())
    ]
