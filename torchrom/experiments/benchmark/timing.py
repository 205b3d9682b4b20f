"""Timing contenders in turn, so that a busy machine slows them all alike."""

import copy
import ctypes
import statistics
import threading
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import psutil
from torch import Tensor

from torchrom.errors import TorchromError
from torchrom.experiments.runtime import console
from torchrom.models.reduced import ReducedModel

Work = Callable[[], Any]
Tables = dict[str, list[dict[str, Any]]]

#: NumPy's and torch's idle threads spin for a while, and would slow the next contender.
_REST = 0.15


def timed(work: Work) -> tuple[Any, float]:
    """Its result, and the seconds that it took."""
    start = console.clock()
    return work(), console.clock() - start


def fresh_rollout(model: ReducedModel, start: Tensor, times: Tensor) -> Tensor:
    """A shallow copy has no factorization, propagator or spectrum yet. It does know the model's symmetry."""
    return copy.copy(model).rollout(start, times)


def race(contenders: Mapping[str, Work], repeats: int, warm: Collection[str] = ()) -> dict[str, float]:
    """The median seconds per call. Those named in `warm` run once untimed and then five times in a row."""
    timings: dict[str, list[float]] = {name: [] for name in contenders}
    with console.progress("Timing") as report:
        for done in range(repeats):
            for name, work in contenders.items():
                time.sleep(_REST)
                if name in warm:
                    work()
                for _ in range(5 if name in warm else 1):
                    start = console.clock()
                    work()
                    timings[name].append(console.clock() - start)
            report((done + 1) / repeats)
    return {name: statistics.median(values) for name, values in timings.items()}


def compare(
    work: str, contenders: Mapping[str, Work], gap: Callable[[Any, Any], float], allowed: float, repeats: int
) -> list[dict[str, Any]]:
    """A row per contender, once each result is shown to be within `allowed` of the one named torchrom."""
    results = {name: with_peak_memory(contender) for name, contender in contenders.items()}
    gaps = {name: gap(result, results["torchrom"][0]) for name, (result, _) in results.items()}
    if not all(found <= allowed for found in gaps.values()):
        raise TorchromError(f"{work}: the results differ by {gaps}, so their times cannot be compared.")
    seconds = race(contenders, repeats)
    return [
        {"work": work, "by": name, "seconds": time, "÷ torchrom": time / seconds["torchrom"]}
        | {"peak MB": round(results[name][1]), "difference": gaps[name]}
        for name, time in seconds.items()
    ]


def with_peak_memory(work: Work) -> tuple[Any, float]:
    """The result, and by how many megabytes resident memory rose at most, sampled every millisecond."""
    with suppress(OSError, AttributeError):  # Memory that glibc holds in reserve would hide the rise.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, finished = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.001):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = work()
        samples.append(process.memory_info().rss)
    finally:
        finished.set()
        watcher.join()
    return result, (max(samples) - samples[0]) / 1e6
