"""What all integrators share: the choice and check of the step, and the choice of the path of a rollout."""

import math
from collections.abc import Hashable
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from torchrom._checks import positive_number, require_memory
from torchrom.errors import InputError, InstabilityError
from torchrom.integrators.marching import (
    Progress,
    Times,
    blow_up,
    blow_up_ceiling,
    checked_times,
    march,
    peak,
    schedule,
)
from torchrom.integrators.propagator import Propagator
from torchrom.integrators.system import Dynamics, System
from torchrom.linalg.caching import Map, fingerprint
from torchrom.linalg.generators import DenseGenerator

Step = float | Literal["auto"]

_MOST_STEPS = 1e9
_MOST_RETRIES = 3
_VALUES_PER_PIECE = 2**20


class Integrator(nn.Module):
    """A one-step method. A subclass defines `stepper`, and `step_limit` if it can be unstable."""

    #: `dt="auto"` keeps dt × spectral radius at or below this.
    reach: ClassVar[float] = 1.0
    #: Whether a step takes only evaluations of the rate, and no function of the linear part.
    explicit: ClassVar[bool] = True

    def stepper(self, dynamics: Dynamics, dt: float) -> Map:
        """The function that advances working states by `dt`. Factorize here, not in that function."""
        raise NotImplementedError

    def step_limit(self, eigenvalues: Tensor) -> float:
        """The largest step that is stable for these eigenvalues."""
        return math.inf

    def _fastest_rate(self, system: System, state: Tensor | None) -> float:
        return system.spectral_radius(state)

    def auto_step(self, system: System, times: Times, state: Tensor | None = None) -> float:
        """A stable step, from the spectral radius, that divides the usual spacing of `times`."""
        moments = checked_times(times)
        gaps = moments.diff(prepend=moments.new_zeros(1))
        interval = gaps[gaps > 0].quantile(0.5, interpolation="higher").item() if moments[-1] > 0 else 1.0
        parts = math.ceil(interval * self._fastest_rate(system, state) / self.reach)
        return float(f"{interval / max(1, parts):.14g}")

    def check_step(self, system: System, dt: float) -> None:
        """Raise `InstabilityError` if `dt` is too large for the linear part of `system`."""
        if type(self).step_limit is Integrator.step_limit:
            return
        rim = torch.exp(1j * torch.linspace(math.pi / 2, math.pi, 32, dtype=torch.float64))
        safe = system._cached("safe radius", lambda: self.step_limit(rim), self._key(0))
        # Two cheap estimates settle most cases, and spare them the accurate one.
        if system._is_bare and dt * system._cached("bound", system._linear.norm_bound) < safe:
            return
        if 1.25 * dt * system._outer_eigenvalues(steps=20).abs().max() < safe:
            return
        eigenvalues = system._outer_eigenvalues()
        if dt > (limit := self.step_limit(eigenvalues)):
            unit = 10 ** (math.floor(math.log10(limit)) - 2)
            raise InstabilityError(
                f"dt={dt:g} is too large for {type(self).__name__}: the spectral radius is "
                f"{eigenvalues.abs().max():.4g}, so the largest stable step is "
                f"{math.floor(limit / unit) * unit:.3g}. "
                "Take a smaller dt, dt=auto, or an implicit integrator."
            )

    def forward(
        self, system: System, state: Tensor, times: Times, dt: Step = "auto", progress: Progress | None = None
    ) -> Tensor:
        """Advance `state` `(..., *shape)` from time 0, and return it at `times`: `(..., time, *shape)`.

        Every step has size `dt`. A time between two steps is reached by a shorter step from the earlier
        one, which the trajectory does not continue from. `progress` receives the fraction done.
        """
        flat, batch = system._flat(state)
        moments = checked_times(times)
        if not flat.isfinite().all():
            raise InputError("The initial state holds NaN or inf. Repair it, or mask those points.")
        if dt == "auto" and not system.is_linear and len(flat):
            return self._with_automatic_step(system, state, moments, progress)[0]
        dt = self.auto_step(system, moments) if dt == "auto" else positive_number("dt", dt)
        if moments[-1] / dt > _MOST_STEPS:
            raise InputError(
                f"Reaching t = {moments[-1]:g} takes {moments[-1] / dt:.1e} steps of {dt:g}. Raise dt."
            )
        self.check_step(system, dt)
        size = 3 * len(moments) * flat.numel() * flat.element_size()
        require_memory(size, "The trajectory", "Ask for fewer times, or a smaller batch.", flat.device)
        if not len(flat):
            return flat.new_zeros(*batch, len(moments), *system.state_shape)

        steps, rests = schedule(moments, dt)
        stops = sorted(set(steps))
        dynamics = system._dynamics(self._goes_dense(system, dt, stops[-1], len(flat)))
        propagator, height = None, len(flat)
        if _has_propagator(dynamics):
            propagator = self._propagator(system, dynamics, dt)
            propagator.prepare(stops, len(flat))
            # A large batch goes in pieces, whose intermediate results stay in the processor's cache.
            height = max(1, _VALUES_PER_PIECE // (len(stops) * flat.shape[1])) if not rests else len(flat)
        else:
            step = system._cached("step", lambda: self.stepper(dynamics, dt), (self._key(dt), id(dynamics)))
        result = flat.new_empty(len(flat), len(moments), flat.shape[1])
        for first in range(0, len(flat), height):
            start = dynamics.frame.enter(flat[first : first + height])
            ceiling = blow_up_ceiling(dynamics, start, moments[-1].item())
            whole = (
                propagator(start, stops) if propagator else march(step, start, stops, dt, ceiling, progress)
            )
            states = self._at_times(dynamics, whole, steps, rests)
            if not peak(states) <= ceiling:
                late = next(i for i in range(len(moments)) if not peak(states[..., i, :, :]) <= ceiling)
                raise blow_up(moments[late].item(), dt)
            left = dynamics.frame.leave(states.flatten(-3, -2))
            result[first : first + height] = left.unflatten(0, (len(moments), -1)).transpose(0, 1)
        if progress:
            progress(1.0)
        return result.view(*batch, len(moments), *system.state_shape)

    def _at_times(
        self, dynamics: Dynamics, states: Tensor, steps: list[int], rests: dict[float, list[int]]
    ) -> Tensor:
        """From the states after each distinct number of whole steps, those at the output times."""
        if len(stops := sorted(set(steps))) < len(steps):
            position = {stop: i for i, stop in enumerate(stops)}
            states = states[..., [position[n] for n in steps], :, :]
        for rest, outputs in rests.items():
            step = self.stepper(dynamics.for_one_step(), rest)
            moved = step(states[..., outputs, :, :].flatten(-3, -2)).unflatten(-2, (len(outputs), -1))
            states = states.index_copy(-3, torch.tensor(outputs, device=states.device), moved)
        return states

    def _with_automatic_step(
        self, system: System, state: Tensor, times: Tensor, progress: Progress | None
    ) -> tuple[Tensor, float]:
        """The rollout and its step. A nonlinear solution may outgrow the step that suited its start, as a
        forced one that starts at rest does. Then the rollout is repeated with a smaller one."""
        dt = self.auto_step(system, times, state)
        for retries in reversed(range(_MOST_RETRIES + 1)):
            try:
                states = self(system, state, times, dt, progress)
            except InstabilityError:
                if system.is_linear or not retries:
                    raise
                dt /= 4
                continue
            if system.is_linear or dt * self._fastest_rate(system, states.detach()) <= 2 * self.reach:
                return states, dt
            dt = max(dt / 8, self.auto_step(system, times, states.detach()))
        raise InstabilityError(f"The solution keeps outgrowing the automatic step, down to {dt:g}. Set dt.")

    def _key(self, dt: float) -> Hashable:
        settings = repr(
            {name: value for name, value in vars(self).items() if name[0] != "_" and name != "training"}
        )
        return id(type(self)), settings, tuple(map(fingerprint, self.parameters())), dt

    def _goes_dense(self, system: System, dt: float, steps: int, batch: int) -> bool:
        size, entries = system._linear.size, system._cached("nnz", lambda: system.nnz)
        if not system._can_be_dense:
            return False
        if size <= 256 or system._holds("propagator", self._key(dt)):
            return True
        if not system.is_linear or entries is None:
            return not self.explicit and system._gram.matrix is not None
        # A sparse step costs about 12 dense operations per entry, and a propagator about six products.
        sparse = steps * (12 * batch * entries + 3e6) * (1 if system._is_bare else 5)
        share = 1 if (orbits := system._orbits) is None else 2.5 / len(orbits) ** 2
        return not self.explicit or sparse > 6 * share * size**3

    def _propagator(self, system: System, dynamics: Dynamics, dt: float) -> Propagator:
        return system._cached(
            "propagator", lambda: Propagator(dynamics, lambda d: self.stepper(d, dt)), self._key(dt)
        )

    def _prepare(self, system: System, times: Times, dt: float) -> None:
        """Do all the set-up that makes further rollouts to `times` faster."""
        self.check_step(system, dt)
        if system.is_linear and _has_propagator(system._dynamics(dense=True)):
            stops = sorted(set(schedule(checked_times(times), dt)[0]))
            self._propagator(system, system._dynamics(dense=True), dt).prepare(stops, rollouts=1e4)
        else:
            self(system, system._like.new_zeros(system.state_shape), [dt], dt)


def _has_propagator(dynamics: Dynamics) -> bool:
    return dynamics.nonlinear is None and isinstance(dynamics.generator, DenseGenerator)
