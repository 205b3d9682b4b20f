"""The 2D case in torchrom, SciPy and pyMOR, at checked equal accuracy."""

import copy
import importlib.util
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrom import (
    RK4,
    CrankNicolson,
    Patches,
    ReducedModel,
    Snapshots,
    TorchromError,
    galerkin,
    metrics,
    pod,
)
from torchrom.experiments.benchmark import peers
from torchrom.experiments.benchmark.timing import Tables, Work, compare, fresh_rollout, race
from torchrom.experiments.cases import Case, open_case
from torchrom.experiments.config.composing import composed
from torchrom.experiments.config.settings import Settings
from torchrom.experiments.runtime import console

_BATCH = 256
#: How near the residual of a randomized SVD must come to ours: enough for most uses, and as good as equal.
_RESIDUAL_GAPS = (1e-3, 1e-8)
_METHODS: dict[str, tuple[dict[str, Any], Callable[[], Any], float]] = {
    "L-POD": ({"modes": 20}, RK4, 0.1),
    "LO-POD": ({"modes": 15, "window": "bump"}, CrankNicolson, 0.025),
}


def advection_case(*overrides: str) -> Case:
    return open_case(Settings(composed("device=cpu", *overrides), check=True))


def _gap(first: Any, second: Tensor) -> float:
    return ((torch.as_tensor(first).reshape(second.shape) - second).norm() / second.norm()).item()


def run(points: int, repeats: int) -> Tables:
    """The paper's 2D case against SciPy, pyMOR and torch's randomized SVD."""
    return _race_case(advection_case(f"problem.shape={points}"), repeats, with_pod=True)


def without_symmetry(points: int, repeats: int) -> Tables:
    """The same rollouts in a flow without symmetry.

    The paper's flow does not change along a diagonal, which torchrom finds and uses.
    """
    tables = _race_case(
        advection_case("problem=asymmetric", f"problem.shape={points}"), repeats, with_pod=False
    )
    return {f"{title}, in a flow without symmetry": rows for title, rows in tables.items()}


def _race_case(case: Case, repeats: int, *, with_pod: bool) -> Tables:
    case.solve()
    problem, times, truth = case.equation, case.snapshots.times, case.snapshots.load()[0]
    train = Snapshots(case.split.train.load(), problem.grid)
    if not (pymor := importlib.util.find_spec("pymor") is not None):
        console.say("pyMOR is left out. To include it: pip install pymor")

    def in_numpy(function: Callable[..., Any], matrices: list[Tensor], start: Tensor, dt: float) -> Work:
        schedule = dt, round(times[1].item() / dt), len(times) - 1
        return partial(function, *map(peers.as_scipy, matrices), start.flatten().numpy(), *schedule)

    dt = case.config.problem.time.dt
    full: dict[str, Work] = {"torchrom": partial(RK4(), problem, truth[0], times, dt)}
    full["SciPy"] = in_numpy(peers.scipy_rk4, [problem.operator], truth[0], dt)
    rows = compare("full model", full, _gap, 1e-10, repeats)
    fastest = full[min(rows, key=lambda row: row["seconds"])["by"]]

    stages = []
    for name, (options, integrator, dt) in _METHODS.items():

        def offline(options: dict[str, Any] = options, how: tuple = (integrator(), dt)) -> ReducedModel:
            model = galerkin(problem, pod(train, subdomains=8, **options), *how)
            model.basis.encode(truth[0])
            return model

        model = offline()
        start = model.basis.encode(truth[0])
        contenders: dict[str, Work] = {"torchrom": partial(fresh_rollout, model, start, times)}
        if integrator is RK4:
            matrices = [model.operator]
            ways: dict[str, Any] = {"SciPy, sparse": peers.scipy_rk4, "SciPy, dense": peers.dense_rk4}
        else:
            matrices = [model.mass, model.operator]
            ways = {"SciPy, sparse": peers.scipy_crank_nicolson, "SciPy, dense": peers.dense_crank_nicolson}
            ways |= {"pyMOR": peers.pymor_crank_nicolson} if pymor else {}
        contenders |= {by: in_numpy(way, matrices, start, dt) for by, way in ways.items()}
        rows += compare(f"{name} rollout with set-up", contenders, _gap, 1e-8, repeats)
        stages.append({"model": name} | _stages(model, offline, fastest, case, truth, repeats))
    if with_pod:
        rows += _decompositions(train, pymor, repeats)
    by_quantity = [
        {"quantity": key} | {row["model"]: row[key] for row in stages} for key in stages[0] if key != "model"
    ]
    return {"Against the peers": rows, "Where the time goes": by_quantity}


def _stages(
    model: ReducedModel, offline: Work, full: Work, case: Case, truth: Tensor, repeats: int
) -> dict[str, Any]:
    times, basis = case.snapshots.times, model.basis
    start, ready = basis.encode(truth[0]), copy.copy(model).prepare(times)
    starts = torch.stack(
        [basis.encode(case.equation.varied_initial_condition(seed)) for seed in range(_BATCH)]
    )
    states = ready.rollout(start, times)
    if _gap(ready.rollout(starts, times)[-1], fresh_rollout(model, starts[-1], times)) > 1e-8:
        raise TorchromError("The batch and the single rollout differ, so their times cannot be compared.")
    slow = race(
        {
            "full": full,
            "further": lambda: ready.rollout(start, times),
            "offline": offline,
            "prepare": lambda: copy.copy(model).prepare(times),
            "decode": lambda: basis.decode(states),
            "fill": lambda: torch.ones_like(truth),
            "one": partial(fresh_rollout, model, start, times),
            "many": partial(fresh_rollout, model, starts, times),
            "many prepared": lambda: ready.rollout(starts, times),
        },
        repeats,
        warm=("further",),
    )
    further = slow["further"]
    snapshots = slow["full"] * (case.split.train.times[-1] / times[-1]).item()
    investment, saving = (
        snapshots + slow["offline"] + slow["prepare"],
        slow["full"] - further - slow["decode"],
    )
    return {
        "solution error": metrics.relative_error(basis.decode(states), truth, basis.grid)[1:].mean().item(),
        "faster full model, s": slow["full"],
        "training snapshots, s": snapshots,
        "POD and projection, s": slow["offline"],
        "set-up by prepare(), s": slow["prepare"],
        "stepping once prepared, s": further,
        "decoding all snapshots, s": slow["decode"],
        "decoding ÷ filling a new tensor of that size": slow["decode"] / slow["fill"],
        "full model ÷ stepping": slow["full"] / further,
        "full model ÷ (stepping + decoding)": slow["full"] / (further + slow["decode"]),
        "rollouts that repay the offline cost": math.ceil(investment / saving) if saving > 0 else "never",
        f"cost per trajectory of {_BATCH} ÷ one alone, with set-up": slow["many"] / _BATCH / slow["one"],
        "the same, prepared": slow["many prepared"] / _BATCH / further,
    }


def _decompositions(train: Snapshots, pymor: bool, repeats: int) -> list[dict[str, Any]]:
    """The peers are handed the patch matrix, while torchrom's time includes cutting it."""
    matrix = torch.cat(list(Patches(train, 8, "bump").blocks()))
    contenders: dict[str, Work] = {
        "torchrom": lambda: pod(train, subdomains=8, modes=15, window="bump").modes.flatten(1)
    }

    def gap(first: Tensor, second: Tensor) -> float:
        residuals = [(matrix - matrix @ modes.T @ modes).norm().item() for modes in (first, second)]
        return abs(residuals[0] / residuals[1] - 1)

    # The peer is tuned beforehand and free of charge: its least work that is accurate enough.
    ours = contenders["torchrom"]()
    settings = sorted(itertools.product((16, 20, 25, 30, 45, 60), range(9)), key=lambda s: s[0] * (s[1] + 1))
    tries: Iterator[Work] = (partial(peers.randomized_modes, matrix, 15, *setting) for setting in settings)
    for allowed in _RESIDUAL_GAPS:
        way = next(way for way in tries if gap(way(), ours) <= allowed)
        contenders[f"torch.svd_lowrank, to {allowed:.0e}"], tries = way, itertools.chain([way], tries)
    if pymor:
        contenders["pyMOR"] = lambda: torch.from_numpy(peers.pymor_modes(matrix.numpy(), 15))
    return compare("15 modes of the LO-POD patches", contenders, gap, max(_RESIDUAL_GAPS), repeats)
