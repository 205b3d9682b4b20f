"""What a user waits for at the command line, with the start of Python and all imports."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from torchrom.errors import TorchromError
from torchrom.experiments.benchmark.timing import Tables

_COMMAND = "from torchrom.experiments.cli import main; main()"


def run(points: int, repeats: int) -> Tables:
    """The main command from an empty cache, and a prediction, each in a new process."""
    start = 'initial_condition="exp(-x**2 - y**2)"', "times={end:40,interval:0.4}"
    jobs = {
        "import torch": ["import torch"],
        "rom=lopod I=8": [_COMMAND, f"problem.shape={points}", "cache_dir=cache", "hydra.run.dir=built"],
        "task=predict, 101 times to NumPy": [_COMMAND, "task=predict", "model=built", *start, "output=u.npz"],
    }
    return {"Commands": _timed(jobs, repeats)}


def own_data(points: int, repeats: int) -> Tables:
    """`problem=snapshots` on 5 MB of smoothed noise in 3D, and on ten times the steps or the points."""
    shapes = {"5 MB": (6, 3, 20, 60, 60), "10 × the steps": (60, 3, 20, 60, 60)}
    shapes["10 × the points"] = (6, 3, 44, 128, 128)
    with tempfile.TemporaryDirectory() as folder:
        jobs = {}
        for number, (name, shape) in enumerate(shapes.items()):
            noise = np.random.default_rng(0).normal(size=shape).astype(np.float32)
            np.save(path := Path(folder) / f"{number}.npy", gaussian_filter(noise, (0, 0, 2, 2, 2)))
            jobs[name] = [_COMMAND, "problem=snapshots", f"data.path='{path}'", "data.axes=tcxyz"]
            jobs[name] += ["cache_dir=cache"]
        rows = _timed(jobs, min(repeats, 3))
    return {"problem=snapshots": [row | {"÷ 5 MB": row["seconds"] / rows[0]["seconds"]} for row in rows]}


def _timed(jobs: dict[str, list[str]], repeats: int) -> list[dict[str, Any]]:
    """Each repeat runs the jobs in order, in a new folder."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            for name, arguments in jobs.items():
                began = time.perf_counter()
                done = subprocess.run([sys.executable, "-c", *arguments], cwd=folder, capture_output=True)
                seconds[name].append(time.perf_counter() - began)
                if done.returncode:
                    raise TorchromError(f"{name} failed. {done.stderr.decode(errors='replace')}")
    return [{"command": name, "seconds": statistics.median(s)} for name, s in seconds.items()]
