"""What a user waits for at the command line, with the start of Python and all imports."""

import statistics
import subprocess
import sys
import tempfile
import time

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
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            for name, arguments in jobs.items():
                began = time.perf_counter()
                done = subprocess.run([sys.executable, "-c", *arguments], cwd=folder, capture_output=True)
                seconds[name].append(time.perf_counter() - began)
                if done.returncode:
                    raise TorchromError(f"{name} failed. {done.stderr.decode(errors='replace')}")
    return {"Commands": [{"command": name, "seconds": statistics.median(s)} for name, s in seconds.items()]}
