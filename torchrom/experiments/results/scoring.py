"""Runs a model from the first snapshot of each trajectory, and measures it against the others."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrom import metrics
from torchrom.data.snapshots import Snapshots
from torchrom.experiments.runtime import console
from torchrom.models.reduced import ReducedModel


@dataclass
class Scores:
    """`series` holds `(trajectory, time)` values: errors, energies and the energy's rate."""

    times: Tensor
    series: dict[str, Tensor]
    coefficients: Tensor
    seconds: float
    plan: str = ""

    def mean(self, name: str) -> float:
        """Over the snapshots after the start."""
        return self.series[name][:, 1:].mean().item()


@torch.no_grad()
def score(model: ReducedModel, reference: Snapshots) -> Scores:
    """`dt="auto"` is replaced in the model by the step that it stands for."""
    basis, times = model.basis, reference.times
    inner = replace(basis.inner, mask=reference.mask)
    start = torch.cat([basis.encode(batch) for batch in reference.select([0]).batches()])
    with console.progress("Running the reduced model") as report:
        began = console.clock()
        coefficients, model.dt, plan = model.integrator.run(
            model, start, times, model.dt, report, start=times[0].item()
        )
        seconds = console.clock() - began

    states = coefficients.flatten(0, 1)
    norms: list[Tensor] = []
    with console.progress("Measuring errors") as report:
        for truth in reference.batches():
            truth, done = truth.to(model.device), sum(part.shape[1] for part in norms)
            fields, best = basis.decode(states[done : done + len(truth)]), basis.project(truth)
            parts = truth, fields - truth, fields - best, best - truth
            slopes = [metrics.gradient_norm(part, inner) for part in parts[:2]]
            norms.append(torch.stack([*map(inner.norm, parts), *slopes]))
            report(done / len(states))
    size, solution, rom, projection, slope, slope_error = torch.cat(norms, 1)
    series = {
        "solution_error": metrics.ratio(solution, size),
        "rom_error": metrics.ratio(rom, size),
        "projection_error": metrics.ratio(projection, size),
        "gradient_error": metrics.ratio(slope_error, slope),
        "reference_energy": inner.volume * size**2 / 2,
        "energy": model.energy(states),
        "energy_rate": _energy_rates(model, coefficients, times),
    }
    shaped = {name: values.cpu().view(reference.trajectories, -1) for name, values in series.items()}
    if model.discrete:
        firsts = reference.select([0]).batches()
        estimates = [model.error_estimate(first, times, start=times[0].item()) for first in firsts]
        shaped["error_estimate"] = torch.cat(estimates).cpu()
    return Scores(reference.times, shaped, coefficients, seconds, str(plan))


def _energy_rates(model: ReducedModel, coefficients: Tensor, times: Tensor) -> Tensor:
    if model.discrete:
        return torch.gradient(model.energy(coefficients), spacing=(times.to(coefficients),), dim=1)[0]
    if model.depends_on_time:
        return torch.stack([*map(model.energy_rate, coefficients.unbind(1), times.tolist())], 1)
    return torch.cat([model.energy_rate(part) for part in coefficients.flatten(0, 1).split(32)])
