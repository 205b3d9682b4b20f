"""A case is a problem with its snapshots, from the solver or from a file, and their three windows."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from hydra.utils import get_class
from torch import Tensor

from torchrom._checks import finite_number, positive_number, require_memory, whole_number
from torchrom.data.readers import read_snapshots
from torchrom.data.snapshots import Snapshots, Split
from torchrom.errors import InputError, InstabilityError
from torchrom.experiments import console
from torchrom.experiments.cache import Solution
from torchrom.experiments.configs import build, option, plain
from torchrom.experiments.equations import check_fit, field_or_file
from torchrom.experiments.settings import Settings
from torchrom.grid import Grid
from torchrom.problems.base import Problem

#: Keys of a problem's config that are not arguments of its equation.
_RESERVED = (
    "case",
    "shape",
    "bounds",
    "periodic",
    "file_periodic",
    "time",
    "forecast",
    "defaults_for",
    "training",
)
_NOT_FOR_READER = ("path", "split", "split_by", "trajectories", "scale")
_DEFAULT_SPLIT = (0.5, 0.25)


def open_case(settings: Settings) -> "Case":
    kind = settings.config.problem.get("case")
    return (get_class(kind) if kind else Case)(settings)


class Case:
    """Sets everything up without solving, so that bad settings can fail first. Then call `solve`."""

    #: What `observed` shows, for the labels of figures.
    quantity = "u"

    def __init__(self, settings: Settings) -> None:
        self.settings, self.config = settings, settings.config
        self._time = plain(self.config.problem.get("time", {}))
        self._equation = {k: v for k, v in plain(self.config.problem).items() if k not in _RESERVED}
        self._solution: Solution | None = None
        data = None if self.config.data.path is None else self._read()
        self.problem = self._build_problem(data) if self._equation else None
        self.snapshots = self._plan() if data is None else data
        self.split = self._split()

    @property
    def equation(self) -> Problem:
        assert self.problem is not None
        return self.problem

    @property
    def seconds(self) -> float | None:
        """What the full-order solve took, in whichever run made it."""
        return self._solution.seconds if self._solution else None

    @property
    def windows(self) -> dict[str, tuple[float, float]]:
        """The time range of each part of the data, if the parts differ in time."""
        parts = {name: part for name, part in self.split._asdict().items() if len(part)}
        if self.split.train.trajectories < self.snapshots.trajectories:
            return {}
        return {name: (part.times[0].item(), part.times[-1].item()) for name, part in parts.items()}

    def observed(self, snapshots: Snapshots) -> Snapshots:
        """The quantity that `task=project` approximates."""
        return snapshots

    def learned(self, snapshots: Snapshots) -> Snapshots:
        """The quantity that a model's modes are learned from."""
        return snapshots

    def check_method(self, local: bool, overlap: bool) -> None:
        """Refuse a kind of basis that cannot model this case."""

    def scored(self, part: Snapshots) -> Snapshots:
        """`part` without the initial condition, which the errors of an equation's case leave out."""
        starts = self.problem is not None and part.steps > 1 and part.times[0] == self.snapshots.times[0]
        return part.select(slice(1, None)) if starts else part

    def solve(self) -> None:
        if self._solution:
            self._run(self._solution)
            if self._solution.reused:
                console.say(f"Snapshots are from the cache in {self.settings.cache}.")

    def further_training(self, count: int) -> list[Snapshots]:
        """The training window of more trajectories, from other initial conditions."""
        if count and self._solution is None:
            raise InputError(
                "Further trajectories come from the solver, not a file. Set train.trajectories=0."
            )
        found = []
        for seed in range(count):
            assert self._solution is not None
            times = self._solution.times[: self.split.train._steps[-1] + 1]
            solution = self._solution_from(self.equation.varied_initial_condition(seed), times)
            self._run(solution)
            found.append(self._view(solution).between(*self.split.train.times[[0, -1]].tolist()))
        return found

    def _run(self, solution: Solution) -> None:
        try:
            with torch.no_grad():
                solution.solve()
        except InstabilityError as error:
            raise InstabilityError(f"The full model (problem.time.dt) failed. {error}") from None

    def _read(self) -> Snapshots:
        data = plain(self.config.data)
        hints = {key: value for key, value in data.items() if key not in _NOT_FOR_READER}
        if hints["periodic"] is None:
            hints["periodic"] = plain(self.config.problem.get("file_periodic"))
        snapshots = read_snapshots(str(data["path"]), **hints, dtype=self.settings.dtype)
        console.say("\n  ".join([f"Read {data['path']}:", *snapshots.notes]))
        if data["trajectories"] is not None:
            snapshots = snapshots.select(
                trajectories=slice(whole_number("data.trajectories", data["trajectories"]))
            )
        return snapshots

    def _build_problem(self, data: Snapshots | None) -> Problem:
        shape, bounds, periodic = (
            plain(self.config.problem.get(key)) for key in ("shape", "bounds", "periodic")
        )
        grid = None if data is None else data.grid
        if grid is None:
            stray = [
                k for k, v in plain(self.config.data).items() if v is not None and k not in _NOT_FOR_READER
            ]
            if unused := [
                k for k in stray if plain(self.config.problem.get(k)) != plain(self.config.data[k])
            ]:
                key = unused[0]
                other = f", or set problem.{key}" if key in self.config.problem else ""
                raise InputError(
                    f"data.{key} describes a file, and none is given. Add data.path=FILE{other}."
                )
            if isinstance(shape, int) and "_target_" in self._equation:
                shape = [shape] * self._usual_axes()
            grid = None if shape is None else Grid(shape, bounds, periodic or False)
        node = {
            key: value for key, value in self._equation.items() if key not in ("initial_condition", "forcing")
        }
        fields = {key: field_or_file(self._equation[key]) for key in self._equation.keys() - node.keys()}
        functions = {key: build(value) for key, value in fields.items() if isinstance(value, dict)}
        if data is not None and "initial_condition" in fields:
            fields["initial_condition"] = None
        problem = build(node, **fields | functions, grid=grid, data=data, periodic=periodic, bounds=bounds)
        problem = problem.to(self.settings.device, self.settings.dtype)
        if data is not None:
            if data.channels != problem.channels:
                raise InputError(
                    f"The file has {data.channels} channels, but the equation has {problem.channels}. "
                    "Choose with data.variable."
                )
            check_fit(problem, data)
        return problem

    def _usual_axes(self) -> int:
        """How many axes a single number for the shape stands for."""
        velocity = self._equation.get("velocity")
        return len(velocity) if isinstance(velocity, list) else 1

    def _plan(self) -> Snapshots:
        time, problem = self._time, self.equation
        if problem.initial_condition is None:
            raise InputError("The problem has no initial condition. Set problem.initial_condition.")
        end, interval = (
            time[k] and positive_number(f"problem.time.{k}", time[k]) for k in ("end", "interval")
        )
        if interval is None:
            interval = end / 100 if end else float(f"{0.5 / (problem.spectral_radius() or 1):.1g}")
            end = end or 100 * interval
            console.say(f"  Solving to t = {end:g}, with a snapshot every {interval:g} (problem.time).")
        interval = positive_number("problem.time.interval", interval)
        end = positive_number("problem.time.end", 100 * interval if end is None else end)
        if end < interval:
            raise InputError(
                f"problem.time.end={end:g} comes before the first snapshot. Shorten problem.time.interval."
            )
        warmup = positive_number("problem.time.warmup", time.get("warmup", 0), or_zero=True)
        require_memory(
            200 * (end + warmup) / interval, "The list of snapshots", "Lengthen problem.time.interval."
        )
        numbers = torch.arange(-round(warmup / interval), math.floor(end / interval + 1e-9) + 1)
        moments = numbers.double() * interval
        kept = (numbers % whole_number("problem.time.thinning", time.get("thinning", 1)) == 0) | (
            numbers == numbers[0]
        )
        for start, stop in self._time_windows().values():
            kept |= (moments > start - 1e-6 * interval) & (moments < stop + 1e-6 * interval)
        self._warmup = -moments[0].item()
        self._solution = self._solution_from(problem.initial_condition, moments[kept] + self._warmup)
        return self._view(self._solution)

    def _solution_from(self, start: Tensor, times: Tensor) -> Solution:
        dt: Any = self._time["dt"]
        dt = dt if dt == "auto" else positive_number("problem.time.dt", dt)
        integrator = build(option("integrator", self._time["integrator"]))
        return Solution(self.equation, start, times, integrator, dt, self.settings.cache, self._equation)

    def _view(self, solution: Solution) -> Snapshots:
        times = (solution.times - self._warmup).round(decimals=12) if self._warmup else solution.times
        return Snapshots(solution, self.equation.grid, times, dtype=self.settings.dtype).between(0, math.inf)

    def _time_windows(self) -> dict[str, tuple[float, float]]:
        windows: dict[str, tuple[float, float]] = {}
        for name in (name for name in Split._fields if name in self._time):
            if not isinstance(pair := self._time[name], Sequence) or len(pair) != 2:
                raise InputError(f"problem.time.{name} must be [start, end], but got {pair!r}.")
            start, end = (finite_number(f"problem.time.{name}", moment) for moment in pair)
            if end < start or any(start < earlier for _, earlier in windows.values()):
                raise InputError(
                    "The windows train, validation and test of problem.time must follow one another."
                )
            windows[name] = start, end
        return windows

    def _split(self) -> Split:
        data, snapshots, windows = self.config.data, self.snapshots, self._time_windows()
        if data.split is None and self._solution and windows:
            parts = (
                snapshots.between(*windows[name], include_start=name == "train") for name in Split._fields
            )
            return Split(*parts)
        sizes = _DEFAULT_SPLIT if data.split is None else plain(data.split)
        if (
            not isinstance(sizes, Sequence)
            or len(sizes) != 2
            or not all(isinstance(n, int | float) for n in sizes)
        ):
            raise InputError(
                f"data.split must be [training, validation], as counts or fractions, but got {sizes}."
            )
        by = data.split_by
        if by == "auto":
            by = (
                "trajectory"
                if snapshots.trajectories >= max(4, sum(sizes)) or snapshots.steps == 1
                else "time"
            )
        if data.split is None and (snapshots.steps if by == "time" else snapshots.trajectories) < 3:
            raise InputError(
                f"{len(snapshots)} snapshots are too few to train on some and hold out others. Bring at "
                "least 3, or check data.axes."
            )
        split = snapshots.split(*sizes, by=by)
        counts = ", ".join(f"{len(part)} {name}" for name, part in split._asdict().items())
        console.say(f"  Split by {by} into {counts} snapshots (data.split, data.split_by).")
        return split
