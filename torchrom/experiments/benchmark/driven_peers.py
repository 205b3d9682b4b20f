"""The plume and the double gyre in SciPy, pyMOR and plain torch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrom import Grid

Signal = Callable[[float], Any]


def _rk4(rate: Callable[[Any, float], Any], state: Any, dt: float, every: int, count: int) -> list[Any]:
    saved = [state]
    for step in range(every * count):
        t = step * dt
        k1 = rate(state, t)
        k2 = rate(state + dt / 2 * k1, t + dt / 2)
        k3 = rate(state + dt / 2 * k2, t + dt / 2)
        k1 += rate(state + dt * k3, t + dt)
        k2 += k3
        state = state + dt / 6 * k1 + dt / 3 * k2
        if (step + 1) % every == 0:
            saved.append(state)
    return saved


def scipy_rk4(operator: Any, source: np.ndarray, signal: Signal, *steps: Any) -> np.ndarray:
    """From rest. The source is added only where it is not negligible."""
    places = np.nonzero(abs(source) > 1e-16 * abs(source).max())[0]
    span = slice(places[0], places[-1] + 1)

    def rate(state: np.ndarray, t: float) -> np.ndarray:
        change = operator @ state
        change[span] += signal(t) * source[span]
        return change

    return np.array(_rk4(rate, 0 * source, *steps))


def direct_gyre(grid: Grid, start: Tensor, viscosity: float, *steps: Any) -> Tensor:
    """The same fluxes, from a velocity that is a function of x and t times one of y, with no matrix."""
    (x, y), h = map(grid.coordinates, range(2)), grid.spacing[0]
    x, between = x[:, None], grid.edges(0)[1:-1, None]
    cosines, sines = (torch.pi * y).cos(), (torch.pi * grid.edges(1)[1:-1]).sin()
    spread, size = viscosity / h**2, 0.1 * math.pi / (2 * h)

    def rate(u: Tensor, t: float) -> Tensor:
        sway, change = 0.25 * math.sin(math.pi * t / 5), torch.zeros_like(u)
        along = -size * (torch.pi * (between + sway * between * (between - 2))).sin()
        across = size * (torch.pi * (x + sway * x * (x - 2))).cos() * (1 + sway * (2 * x - 2))
        for axis, speed in enumerate((along * cosines, across * sines)):
            faces = u.shape[axis] - 1
            lower, upper = u.narrow(axis, 0, faces), u.narrow(axis, 1, faces)
            flux = speed.mul_(lower + upper).add_(lower, alpha=spread).sub_(upper, alpha=spread)
            change.narrow(axis, 0, faces).sub_(flux)
            change.narrow(axis, 1, faces).add_(flux)
        return change

    return torch.stack(_rk4(rate, start[0], *steps))[:, None]


class PymorPlume:
    """du/dt = (speed·advection + nu·diffusion)u + signal(t)·source from rest, by the midpoint rule."""

    def __init__(
        self,
        advection: Any,
        diffusion: Any,
        source: np.ndarray,
        signal: Signal,
        dt: float,
        every: int,
        count: int,
    ) -> None:
        from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
        from pymor.models.basic import InstationaryModel
        from pymor.operators.constructions import LincombOperator, VectorOperator
        from pymor.operators.numpy import NumpyMatrixOperator
        from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional

        full = advection.nnz > len(source) ** 2 / 4
        parts = [NumpyMatrixOperator(-(m.toarray() if full else m.tocsc())) for m in (advection, diffusion)]
        operator = LincombOperator(parts, [*map(ProjectionParameterFunctional, ("speed", "nu"))])
        weight = GenericParameterFunctional(lambda mu: signal(float(mu["t"][0])), {"t": 1})
        right = VectorOperator(operator.range.from_numpy(source[:, None])) * weight
        stepper, self._every = ImplicitMidpointTimeStepper(every * count), every
        self.model = InstationaryModel(
            dt * every * count, operator.source.zeros(), operator, right, time_stepper=stepper
        )
        self.model.disable_logging()

    def reduce(self, snapshots: np.ndarray, modes: int) -> None:
        """Replace the model by its projection on global POD modes."""
        from pymor.algorithms.pod import pod
        from pymor.core.logger import log_levels
        from pymor.reductors.basic import InstationaryRBReductor

        with log_levels({"pymor": "WARNING"}):
            self._modes = pod(self.model.solution_space.from_numpy(snapshots.T), modes=modes)[0]
            self.model = InstationaryRBReductor(self.model, self._modes).reduce()

    def solve(self, values: dict[str, float]) -> np.ndarray:
        return self.model.solve(values).to_numpy().T[:: self._every]

    def fields(self, values: dict[str, float]) -> np.ndarray:
        return self.solve(values) @ self._modes.to_numpy().T
