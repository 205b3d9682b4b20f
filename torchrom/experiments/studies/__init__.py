"""The paper's studies, and those that go beyond it: `python scripts/reproduce.py`."""

import time
from collections.abc import Callable
from pathlib import Path

import torch

from torchrom.errors import InputError
from torchrom.experiments.cli import guarded, parser_with_list
from torchrom.experiments.runtime import console
from torchrom.experiments.studies import (
    advection1d,
    advection2d,
    closures,
    flow_maps,
    learning,
    parameters,
    turbulence,
    waves,
)
from torchrom.experiments.studies.report import Section, reserve_report, write_report

STUDIES: dict[str, Callable[[Section], None]] = {
    "1d-bases": advection1d.bases,
    "1d-models": advection1d.models,
    "1d-convergence": advection1d.convergence,
    "2d-bases": advection2d.bases,
    "2d-time-step": advection2d.time_step,
    "2d-results": advection2d.results,
    "2d-beyond": advection2d.beyond,
    "error-estimate": flow_maps.error_estimate,
    "waves": waves.waves,
    "parameters": parameters.varying,
    "steady": parameters.steady,
    "ns-projection": turbulence.projection,
    "ns-model": turbulence.model,
    "ns-variants": turbulence.variants,
    "ns-speed": turbulence.speed,
}
#: These train networks for minutes, or need peers and public files, so they run only when named.
BY_NAME_ONLY: dict[str, Callable[[Section], None]] = {
    "error-and-cost": flow_maps.error_and_cost,
    "closure-1d": closures.advection1d,
    "closure-2d": closures.advection2d,
    "closure-ns": closures.kolmogorov,
    "learn-files": learning.files,
    "learn-2d": learning.flow,
}


def _run(names: list[str], folder: Path, overrides: list[str]) -> None:
    known = STUDIES | BY_NAME_ONLY
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"Unknown study {unknown[0]!r}. Choose from {', '.join(known)}.")
    reserve_report(folder, names or list(STUDIES))
    for name in names or STUDIES:
        start, section = time.perf_counter(), Section(name, known[name].__doc__ or "", folder, overrides)
        with console.warnings_as_notes(), torch.no_grad():
            known[name](section)
        section.write()
        write_report(folder, list(known))
        console.say(f"{name}: done in {time.perf_counter() - start:.0f} s")
    console.say(f"Report: {folder / 'report.md'}")


def main() -> None:
    parser = parser_with_list(
        "Run the studies, and write their figures, their data and a report.",
        "studies (those that train closures or learn equations run only when named)",
        STUDIES | BY_NAME_ONLY,
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="by default, all")
    parser.add_argument("--out", type=Path, default=Path("outputs/reproduce"), help="default: %(default)s")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change the case's config"
    )
    arguments = parser.parse_args()
    guarded(lambda: _run(arguments.studies, arguments.out, arguments.set))
