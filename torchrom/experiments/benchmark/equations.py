"""Reduced models of typed equations, against the full model, a NumPy solver and a coarse grid."""

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrom import (
    PDE,
    RK4,
    Exponential,
    Grid,
    InstabilityError,
    Integrator,
    Problem,
    ReducedModel,
    Snapshots,
    flow_map,
    galerkin,
    pod,
    read_snapshots,
)
from torchrom.experiments.benchmark import numpy_solvers
from torchrom.experiments.benchmark.against_peers import advection_case
from torchrom.experiments.benchmark.timing import Tables, Work, compare, fresh_rollout, race
from torchrom.experiments.cases import Case
from torchrom.experiments.runtime import console

_FRONT = (
    "problem=fisher_kpp",
    "problem.parameters.growth=0.5",
    'problem.equation="u_t = -(1 + 0.5*cos(y))*u_x - 0.5*sin(x)*u_y + nu*laplace(u) + '
    'growth*u*(1 - u)*(u - 0.1)"',
)
#: The full models are timed over this many intervals. Their steps all cost the same.
_TIMED_INTERVALS = 2
_COARSE_SIZES = (24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384)
#: Public files, their equations, and the modes and step of a model with 16 tiles.
_FILES = {
    "deephpm_KS.mat": ("u_t = -u*u_x - u_xx - u_xxxx", 6, 0.05),
    "deephpm_burgers.mat": ("u_t = -u*u_x + 0.1*u_xx", 6, 0.05),
    "deephpm_NLS.mat": ("r = a**2 + b**2; a_t = -0.5*b_xx - r*b; b_t = 0.5*a_xx + r*a", 12, math.pi / 1000),
    "pysindy_kdv.mat": ("u_t = -6*u*u_x - u_xxx", 8, 0.01),
}


def _resampled(fields: Tensor, size: int) -> Tensor:
    """Periodic fields on a finer square of cell centres, by their Fourier series."""
    coarse = fields.shape[-1]
    waves = torch.fft.fftfreq(coarse, 1 / coarse, dtype=torch.float64)
    places = [(torch.arange(n, dtype=torch.float64) + 0.5) / n for n in (size, coarse)]
    matrix = torch.cos(2 * math.pi * (places[0][:, None] - places[1])[..., None] * waves).mean(-1)
    return matrix @ fields @ matrix.T


def _error(fields: Tensor, truth: Tensor, scale: Tensor | None = None) -> float:
    sizes = (truth if scale is None else scale).flatten(1).norm(dim=1)
    return ((fields - truth).flatten(1).norm(dim=1) / sizes).mean().item()


def _stable_step(system: Problem | ReducedModel, start: Tensor, interval: float) -> float:
    """The longest step of RK4 that divides the interval. Full, coarse and reduced models all take theirs."""
    eigenvalues = torch.cat([system.spectrum.outer(), system.spectrum.of_jacobian(start)])
    return interval / math.ceil(interval / (0.97 * RK4().step_limit(eigenvalues)))


class _Contest:
    """One problem on a square. `dt` is a step of `Exponential`, or None for RK4."""

    def __init__(self, case: Case, dt: float | None = None) -> None:
        case.solve()
        self.problem, self.times, self.truth = case.equation, case.snapshots.times, case.snapshots.load()[0]
        self.train = Snapshots(case.split.train.load(), self.problem.grid, case.split.train.times)
        self.interval, self.dt = self.times[1].item(), dt
        self.integrator: Integrator = RK4() if dt is None else Exponential()
        self.later = slice(self.train.steps, None)

    def solving(self, problem: Problem, times: Tensor) -> Work:
        assert problem.initial_condition is not None
        dt = self.dt or _stable_step(problem, problem.initial_condition, self.interval)
        return partial(self.integrator, problem, problem.initial_condition, times, dt)

    def galerkin(self, **options: Any) -> ReducedModel:
        basis = pod(self.train, **options)
        model = galerkin(self.problem, basis, self.integrator)
        model.dt = self.dt or _stable_step(model, basis.encode(self.truth[0]), self.interval)
        return model

    def full_models(self, peer: Callable[..., numpy_solvers.Step], repeats: int) -> list[dict[str, Any]]:
        problem, end = self.problem, self.times[_TIMED_INTERVALS : _TIMED_INTERVALS + 1]
        dt = self.dt or _stable_step(problem, self.truth[0], self.interval)
        values = {name: problem.values.entry(name) for name in problem.values.names}
        step = peer(problem.grid.coordinates(0).numpy(), dt, **values)

        def in_numpy() -> Tensor:
            fields = self.truth[0].numpy()
            for _ in range(round(end.item() / dt)):
                fields = step(fields)
            return torch.from_numpy(fields)[None]

        work = f"to t = {end.item():g}, dt = {dt:.3g}"
        return compare(
            work, {"torchrom": self.solving(problem, end), "NumPy": in_numpy}, _error, 1e-3, repeats
        )

    def coarsest(self, error: float) -> tuple[int, Work] | None:
        """The first of a ladder of grids on which the full model is as accurate, and its run."""
        grid = self.problem.grid
        for size in (size for size in _COARSE_SIZES if size < grid.shape[0]):
            work = self.solving(self.problem.on(Grid((size, size), grid.bounds, True)), self.times)
            try:
                fields = _resampled(work()[self.later], grid.shape[0])
            except InstabilityError:
                continue
            if _error(fields, self.truth[self.later]) <= error:
                return size, work
        return None

    def tables(
        self,
        title: str,
        peer: Callable[..., numpy_solvers.Step],
        makers: Mapping[str, Callable[[], ReducedModel]],
        repeats: int,
    ) -> Tables:
        full, truth = self.full_models(peer, repeats), self.truth[self.later]
        whole = min(row["seconds"] for row in full) * (len(self.times) - 1) / _TIMED_INTERVALS
        columns = {}
        for name, make in makers.items():
            began = console.clock()
            model = make()
            start, offline = model.basis.encode(self.truth[0]), console.clock() - began
            fields = model.basis.decode(model.rollout(start, self.times))
            error = _error(fields[self.later], truth)
            size, coarse = self.coarsest(error) or (None, None)
            runs = {"model": partial(fresh_rollout, model, start, self.times)} | (
                {"coarse": coarse} if coarse else {}
            )
            seconds = race(runs, repeats)
            columns[name] = {
                "unknowns": model.dof,
                "dt": model.dt,
                "error, all times": _error(fields[1:], self.truth[1:]),
                "error after training": error,
                "the same, without the mean": _error(
                    fields[self.later], truth, truth - truth.mean((2, 3), keepdim=True)
                ),
                "offline, s": offline,
                "rollout with set-up, s": seconds["model"],
                "faster full model, s": whole,
                "speed-up": whole / seconds["model"],
                "coarsest equal grid": size,
                "its run, s": seconds.get("coarse"),
            }
        rows = [{"quantity": key} | {name: c[key] for name, c in columns.items()} for key in columns[name]]
        title = f"{title}, {self.problem.grid.shape[0]}²"
        return {f"{title}: full models": full, f"{title}: reduced models": rows}


def front(points: int, repeats: int) -> Tables:
    """A reaction front in a flow, by L-POD, and the cost of its step on a grid four times as fine."""
    contest = _Contest(advection_case(*_FRONT, f"problem.shape={points}"))
    options: dict[str, Any] = {"subdomains": 8, "modes": 30}
    makers: dict[str, Callable[[], ReducedModel]] = {
        "RK4": partial(contest.galerkin, **options),
        "flow map": lambda: flow_map(contest.problem, pod(contest.train, **options), contest.interval),
    }
    tables = contest.tables("Front", numpy_solvers.front, makers, repeats)
    # Solving on the fine grid would take hours, so its snapshots are interpolated.
    grid = Grid([4 * points] * 2, contest.problem.grid.bounds, True)
    fine = Snapshots(_resampled(contest.truth[: contest.train.steps], 4 * points), grid, contest.train.times)
    steps = {}
    for problem, train in ((contest.problem, contest.train), (contest.problem.on(grid), fine)):
        model = galerkin(problem, pod(train, **options))
        step, state = RK4().stepper(model.dynamics(None), 1e-3), model.basis.encode(train[0]).view(1, -1)
        steps[f"{problem.grid.shape[0]}²"] = lambda step=step, z=state: [step(z, 0.0) for _ in range(100)]
    seconds = race(steps, repeats, warm=steps)
    rows = [
        {"grid": name, "µs per step": 1e4 * time, "ratio": time / seconds[f"{points}²"]}
        for name, time in seconds.items()
    ]
    return tables | {"Front: a step of RK4": rows}


def burgers(points: int, repeats: int) -> Tables:
    """Burgers' equation in a plane, on twice the points per axis."""
    keys = "problem=burgers2d", f"problem.shape={2 * points}"
    problem = (case := advection_case(*keys)).equation
    assert problem.initial_condition is not None
    dt = _stable_step(problem, problem.initial_condition, case.config.problem.time.interval)
    contest = _Contest(advection_case(*keys, f"problem.time.dt={dt}"))
    makers = {"LO-POD": partial(contest.galerkin, subdomains=16, modes=16, window="sin2")}
    return contest.tables("Burgers", numpy_solvers.burgers, makers, repeats)


def gray_scott(points: int, repeats: int) -> Tables:
    """The Gray-Scott equations, on twice the points per axis."""
    case = advection_case("problem=gray_scott", f"problem.shape={2 * points}")
    contest = _Contest(case, case.config.problem.time.dt)
    makers = {"LO-POD": partial(contest.galerkin, subdomains=16, modes=28, window="sin2")}
    return contest.tables("Gray-Scott", numpy_solvers.gray_scott, makers, repeats)


def lines(points: int, repeats: int) -> Tables:
    """Public 1D files in the folder TORCHROM_SAMPLE_DATA, with their equations typed."""
    folder, rows = Path(os.environ.get("TORCHROM_SAMPLE_DATA", ".")), []
    for name, (equation, modes, dt) in _FILES.items():
        if not (folder / name).exists():
            console.say(f"{name} is left out. To include it, name its folder in TORCHROM_SAMPLE_DATA.")
            continue
        train, _, test = read_snapshots(folder / name, periodic=True).split(0.5, 0.25)
        problem, truth, times = PDE(train.grid, equation), test.load()[0], test.times - test.times[0]
        basis = pod(train, subdomains=16, modes=modes, window="sin2")
        model = galerkin(problem, basis, Exponential(), dt)
        runs: dict[str, Work] = {
            "model": partial(fresh_rollout, model, basis.encode(truth[0]), times),
            "full": partial(Exponential(), problem, truth[0], times, dt),
        }
        errors = _error(basis.decode(runs["model"]())[1:], truth[1:]), _error(runs["full"]()[1:], truth[1:])
        seconds = race(runs, repeats)
        rows.append(
            {"file": name, "q": modes, "error": errors[0], "s": seconds["model"]}
            | {"full model's error": errors[1], "its s": seconds["full"]}
        )
    tables = {"Files, from the start of the test window": rows} if rows else {}
    if (path := folder / "pysindy_kdv.mat").exists():
        case = advection_case("problem=kdv", f"data.path='{path}'")
        config, times = case.config, case.snapshots.times
        basis = pod(case.split.train, subdomains=config.I, modes=config.q, window="sin2")
        model, start = galerkin(case.equation, basis, Exponential(), config.dt), case.snapshots[0]
        runs = {"reduced": partial(fresh_rollout, model, basis.encode(start), times)}
        runs["full"] = partial(Exponential(), case.equation, start, times, config.dt)
        timings = race(runs, repeats).items()
        tables["problem=kdv on the whole file"] = [{"model": by, "seconds": time} for by, time in timings]
    return tables
