"""Stepping to a list of output times, with a watch for blow-ups."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrom._checks import as_tensor
from torchrom.errors import InputError, InstabilityError
from torchrom.integrators.system import Dynamics
from torchrom.linalg.caching import Map

Times = Tensor | Sequence[float]
Progress = Callable[[float], None]

_BLOW_UP = 1e8
_STEPS_BETWEEN_CHECKS = 16


def checked_times(times: Times) -> Tensor:
    moments = as_tensor("times", times, torch.float64).detach().cpu()
    if moments.ndim != 1 or not len(moments):
        raise InputError(f"times must be a list of one or more times, but got shape {tuple(moments.shape)}.")
    if not moments.isfinite().all() or moments[0] < 0 or (moments.diff() <= 0).any():
        raise InputError("times count from the initial state, so they must be finite, increasing and ≥ 0.")
    return moments


def schedule(moments: Tensor, dt: float) -> tuple[list[int], dict[float, list[int]]]:
    """The whole steps before each time, and which times each length of side step serves."""
    ratios = moments / dt
    # Times that came through float32 miss their step by up to 1e-7 of their size.
    single = bool((moments.float().double() == moments).all())
    hit = (ratios - ratios.round()).abs() <= (2e-7 if single else 1e-11) * ratios
    steps = torch.where(hit, ratios.round(), ratios.floor())
    rests = defaultdict(list)
    for index in (~hit).nonzero()[:, 0].tolist():
        rests[round((ratios[index] - steps[index]).item(), 11) * dt].append(index)
    return steps.long().tolist(), rests


@torch.no_grad()
def blow_up_ceiling(dynamics: Dynamics, start: Tensor, duration: float) -> float:
    """The size beyond which a state has blown up. Forcing alone adds about its rate times the duration."""
    drive = 0 if dynamics.homogeneous else duration * peak(dynamics.remainder(0 * start))
    return _BLOW_UP * (peak(start) + drive)


def peak(state: Tensor) -> float:
    state = state.detach()
    lowest, highest = torch.aminmax(torch.view_as_real(state) if state.is_complex() else state)
    return torch.maximum(-lowest, highest).item()


def blow_up(time: float, dt: float) -> InstabilityError:
    return InstabilityError(
        f"The solution blew up by t = {time:.6g}, with dt={dt:g}. Take a smaller dt or an implicit "
        "integrator; if that does not help, the equation itself gains energy."
    )


def march(
    step: Map, state: Tensor, stops: list[int], dt: float, ceiling: float, progress: Progress | None
) -> Tensor:
    states, done = [], 0
    for stop in stops:
        while done < stop:
            try:
                state = step(state)
            except InstabilityError as error:
                raise InstabilityError(f"At t = {done * dt:.6g}: {error}") from None
            done += 1
            if done % _STEPS_BETWEEN_CHECKS == 0:
                if not peak(state) <= ceiling:
                    raise blow_up(done * dt, dt)
                if progress:
                    progress(done / stops[-1])
        states.append(state)
    return torch.stack(states, -3)
