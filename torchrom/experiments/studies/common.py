"""Steps that several studies share."""

import statistics
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from torchrom import AccuracyWarning, InstabilityError, ReducedModel, Snapshots, TiledBasis, metrics, pod
from torchrom.bases.decomposition import most_modes
from torchrom.data import Patches
from torchrom.experiments.runtime import console
from torchrom.plotting import Curve


def learn(train: Snapshots, modes: int, subdomains: Any = 1, window: Any = None) -> TiledBasis:
    """Up to `modes` modes. Some of the paper's bases reach into round-off on purpose, so nothing warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        modes = min(modes, most_modes(Patches(train, subdomains, window)))
        return pod(train, modes=modes, subdomains=subdomains, window=window)


def projection_curve(
    method: str,
    whole: TiledBasis,
    counts: Iterable[int],
    data: Snapshots,
    *style: Any,
    per_tile: bool = False,
) -> Curve:
    """The mean projection error against the unknowns, or against the modes per tile."""
    bases = [whole.truncate(q) for q in counts if q <= len(whole.modes)]
    errors = [metrics.projection_error(basis, data).mean().item() for basis in bases]
    return Curve(method, [len(b.modes) if per_tile else b.size for b in bases], errors, *style)


def prediction(model: ReducedModel, truth: Tensor, times: Tensor) -> Tensor | None:
    """The model's trajectory from the first of `truth`, or None if it is unstable."""
    try:
        return model.predict(truth[0], times)
    except InstabilityError:
        return None


def mean_error(model: ReducedModel, truth: Tensor, times: Tensor) -> float | None:
    fields = prediction(model, truth, times)
    return (
        None if fields is None else metrics.relative_error(fields, truth, model.basis.grid)[1:].mean().item()
    )


def median_seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    timings = []
    for _ in range(repeats):
        start = console.clock()
        work()
        timings.append(console.clock() - start)
    return statistics.median(timings)
