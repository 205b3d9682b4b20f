"""How long it takes to find an equation and its model, and how good they are."""

from collections.abc import Mapping
from typing import Any

from torchrom.data.snapshots import Snapshots
from torchrom.errors import InputError
from torchrom.experiments.benchmark.timing import Tables
from torchrom.experiments.cases import open_case
from torchrom.experiments.config.composing import composed
from torchrom.experiments.config.settings import Settings
from torchrom.experiments.runtime import console


def _row(
    name: str,
    train: Snapshots,
    validation: Snapshots | None,
    scored: tuple[Snapshots, ...],
    truth: Mapping[str, float],
) -> dict[str, Any]:
    from torchrom.experiments.studies.learning import coefficient_error, quietly

    began = console.clock()
    learned = quietly(train, validation)
    seconds, found = console.clock() - began, {term: c.value for term, c in learned.coefficients.items()}
    errors = {key: values.mean().item() for key, values in learned.errors(*scored).items()}
    return {
        "case": name,
        "found": learned.found,
        "coefficient error": coefficient_error(found, truth),
        **errors,
        "unknowns": learned.model.dof,
        "seconds": seconds,
    }


def files(points: int, repeats: int) -> Tables:
    """task=learn on the public files in TORCHROM_SAMPLE_DATA, once each."""
    from torchrom.experiments.studies.learning import samples

    try:
        cases = list(samples())
    except InputError as error:
        console.say(f"Learning from files is left out. {error}")
        return {}
    rows = [_row(name, *split[:2], (split.test, split.validation), truth) for name, split, truth in cases]
    return {"Equations from files, and errors on the test window": rows}


def flow(points: int, repeats: int) -> Tables:
    """task=learn on the training snapshots of the paper's 2D case, once."""
    case = open_case(
        Settings(composed("problem=advection2d", f"problem.shape={points}", "device=cpu"), check=True)
    )
    case.solve()
    truth = {f"{f}(x)*{f}(y)*u_{axis}": -1.0 for f in ("cos", "sin") for axis in "xy"} | {
        "u_xx": 1e-3,
        "u_yy": 1e-3,
    }
    row = _row("2D advection-diffusion", case.split.train, None, (case.snapshots,), truth)
    return {"The equation of the 2D case, and errors over t ≤ 40": [row]}
