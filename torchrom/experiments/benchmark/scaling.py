"""How cost grows with the size of the model, and POD of data that is not held in memory."""

import copy
import math
import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from torchrom import (
    RK4,
    AccuracyWarning,
    AdvectionDiffusion,
    CrankNicolson,
    Grid,
    Patches,
    TiledBasis,
    galerkin,
    metrics,
    pod,
    read_snapshots,
)
from torchrom.experiments.benchmark.against_peers import advection_case
from torchrom.experiments.benchmark.timing import Tables, Work, race, with_peak_memory
from torchrom.experiments.runtime import console

_STEP = 0.025


def _operations(learned: TiledBasis, factor: int, periodic: bool) -> tuple[int, dict[str, Work]]:
    """The 2D case on a domain `factor` times as wide, with the same spacing and modes."""
    grid = Grid([factor * n for n in learned.grid.shape], (-math.pi, (2 * factor - 1) * math.pi), periodic)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The flow runs into the walls. That costs no time.
        problem = AdvectionDiffusion(grid, ["cos(x - y)"] * 2, 1e-3, "sin(x)*cos(2*y)")
    basis, field = learned.on(grid), problem.initial_condition
    assert field is not None

    def assemble() -> None:
        fresh = copy.copy(basis)
        galerkin(problem, fresh).basis.gram  # noqa: B018

    dynamics, state = galerkin(problem, basis).dynamics(None), basis.encode(field).view(1, -1)
    work: dict[str, Work] = {"assembly": assemble, "encoding": partial(basis.encode, field)}
    work["RK4 step"] = partial(RK4().stepper(dynamics, _STEP), state)
    if basis.window:
        work["CN step"] = partial(CrankNicolson().stepper(dynamics, _STEP), state)
        work["CN factorization"] = partial(CrankNicolson().stepper, dynamics.for_one_step(), _STEP)
    return basis.size, work


def growth(points: int, repeats: int) -> Tables:
    """How each cost grows with 16 times the tiles.

    Steps are the sparse ones at both sizes. The small model's dense propagator is not a step.
    """
    case = advection_case(f"problem.shape={points}")
    case.solve()
    rows: list[dict[str, Any]] = []
    for name, options in (("L-POD", {"modes": 20}), ("LO-POD", {"modes": 15, "window": "bump"})):
        arguments: dict[str, Any] = options
        learned = pod(case.split.train, subdomains=8, **arguments)
        for periodic in (True, False):
            (few, small), (many, large) = (_operations(learned, factor, periodic) for factor in (1, 4))
            for key in small:
                slow = key in ("assembly", "CN factorization")
                memory = with_peak_memory(large[key])[1]
                seconds = race(
                    {"small": small[key], "large": large[key]},
                    min(repeats, 3) if slow else repeats,
                    () if slow else ("small", "large"),
                )
                rows.append(
                    {
                        "model": name,
                        "axes": "periodic" if periodic else "bounded",
                        "r": f"{few} → {many}",
                        "work": key,
                    }
                )
                rows[-1] |= {f"{size}, ms": 1e3 * time for size, time in seconds.items()}
                rows[-1] |= {"ratio": seconds["large"] / seconds["small"], "peak MB": round(memory)}
    return {f"From {points}² with I = 8 to {4 * points}² with I = 32": rows}


def _write_turbulence(path: Path, points: int, count: int) -> None:
    """Random fields with a power-law spectrum, whose singular values fall slowly like those of a flow."""
    generator = torch.Generator().manual_seed(0)
    size = torch.hypot(torch.fft.fftfreq(points)[:, None], torch.fft.rfftfreq(points)) * points
    amplitude = (4 + size.double()) ** -1.5
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (count, points, points)}
        )
        for _ in range(count):
            waves = amplitude * torch.randn(amplitude.shape, generator=generator, dtype=torch.complex128)
            torch.fft.irfft2(waves, s=(points, points), norm="forward").numpy().tofile(file)


def _decompose_file(path: Path) -> dict[str, Any]:
    def work() -> tuple[TiledBasis, Any]:
        snapshots = read_snapshots(path, axes="txy", periodic=True)
        return pod(snapshots, subdomains=8, modes=50, window="bump"), snapshots

    resident, start = psutil.Process().memory_info().rss / 1e6, console.clock()
    (basis, snapshots), rise = with_peak_memory(work)
    seconds, patches = console.clock() - start, Patches(snapshots, 8, "bump")
    return {
        "file, GB": path.stat().st_size / 1e9,
        "patch matrix, GB": 8 * len(patches) * math.prod(patches.patch_shape) / 1e9,
        "seconds": seconds,
        "peak of the process, GB": (resident + rise) / 1e3,
        "projection error": metrics.projection_error(basis, snapshots.select([0])).item(),
    }


def streaming(points: int, repeats: int) -> Tables:
    """POD of a file that is not held in memory.

    It runs once, in a fresh process, so that its peak memory is its own.
    """
    with tempfile.TemporaryDirectory() as folder:
        _write_turbulence(path := Path(folder) / "fields.npy", 8 * points, 50)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row = pool.submit(_decompose_file, path).result()
    return {f"50 LO-POD modes at I = 8 from a file of 50 snapshots of {8 * points}²": [row]}
