"""Runs a model from the first snapshot of each trajectory, and measures it against the others."""

from dataclasses import dataclass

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

    def mean(self, name: str) -> float:
        """Over the snapshots after the start."""
        return self.series[name][:, 1:].mean().item()


@torch.no_grad()
def score(model: ReducedModel, reference: Snapshots) -> Scores:
    """`dt="auto"` is replaced in the model by the step that it stands for."""
    basis, grid, elapsed = model.basis, reference.grid, reference.times - reference.times[0]
    start = torch.cat([basis.encode(batch) for batch in reference.select([0]).batches()])
    with console.progress("Running the reduced model") as report:
        began = console.clock()
        if model.dt == "auto":
            coefficients, model.dt = model.integrator._with_automatic_step(model, start, elapsed, report)
        else:
            coefficients = model.rollout(start, elapsed, report)
        seconds = console.clock() - began

    states = coefficients.flatten(0, 1)
    norms: list[Tensor] = []
    with console.progress("Measuring errors") as report:
        for truth in reference.batches():
            truth, done = truth.to(model.device), sum(part.shape[1] for part in norms)
            fields, best = basis.decode(states[done : done + len(truth)]), basis.project(truth)
            parts = truth, fields - truth, fields - best, best - truth
            scaled = [metrics.weighted(part, grid, reference.mask, basis.scale) for part in parts]
            slopes = [metrics.gradient_norm(part, grid, reference.mask) for part in scaled[:2]]
            norms.append(torch.stack([*(metrics.norm(part, grid) for part in scaled), *slopes]))
            report(done / len(states))
    size, solution, rom, projection, slope, slope_error = torch.cat(norms, 1)
    series = {
        "solution_error": metrics.ratio(solution, size),
        "rom_error": metrics.ratio(rom, size),
        "projection_error": metrics.ratio(projection, size),
        "gradient_error": metrics.ratio(slope_error, slope),
        "reference_energy": grid.cell_volume * size**2 / 2,
        "energy": model.energy(states),
        "energy_rate": torch.cat([model.energy_rate(part) for part in states.split(32)]),
    }
    shaped = {name: values.cpu().view(reference.trajectories, -1) for name, values in series.items()}
    return Scores(reference.times, shaped, coefficients, seconds)
