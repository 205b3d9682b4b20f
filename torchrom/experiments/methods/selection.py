"""Choosing I and q from the validation data. Nothing here sees the test data."""

import warnings
from collections.abc import Callable
from typing import Any

from torchrom.bases.tiled import TiledBasis
from torchrom.data.snapshots import Snapshots, Split
from torchrom.errors import AccuracyWarning, InputError, TooFewModesError
from torchrom.experiments.runtime import console
from torchrom.grid import Grid
from torchrom.metrics import projection_error
from torchrom.tiling import subdomains_along

#: `(subdomains, least modes) ↦ (basis, seconds)`
Decompose = Callable[[Any, int], tuple[TiledBasis, float]]

#: A decomposition keeps this many modes, or a multiple, so that one serves a sweep over q.
RANK_STEP = 64
_MOST_MODES = 256
_NARROWEST_TILE = 4
#: A basis generalizes if its validation error is at most this many times its training error.
_GENERALIZES = 2.0


def fits(subdomains: Any, grid: Grid) -> bool:
    counts = subdomains if isinstance(subdomains, list) else [subdomains] * grid.ndim
    return len(counts) == grid.ndim and all(
        2 * count <= n for count, n in zip(counts, grid.shape, strict=True)
    )


def candidates(grid: Grid) -> list[list[int]]:
    counts = [n for n in (2, 4, 8, 16, 32) if n * _NARROWEST_TILE <= max(grid.shape)]
    return [subdomains_along(grid, count) for count in counts or [min(2, max(grid.shape))]]


def usual_subdomains(grid: Grid) -> list[int]:
    """For data with no default: eight parts, or fewer if tiles would be under four points wide."""
    return candidates(grid)[:3][-1]


def choose(
    decompose: Decompose, data: Split, subdomains: Any, modes: Any, tolerance: float, strict: bool
) -> tuple[TiledBasis, TiledBasis, float]:
    """The chosen basis, its whole decomposition, and the seconds that this took.

    `strict` says that the user set q. Otherwise a q that the data cannot give is replaced, with a note.
    """
    if (subdomains == "auto" or modes in (None, "auto")) and not len(data.validation):
        raise InputError(
            "Choosing I or q needs validation snapshots, and there are none. Set both, or data.split."
        )
    if subdomains != "auto":
        return _choose_modes(decompose, data.validation, subdomains, modes, tolerance, strict)
    rows, results = [], []
    for counts in candidates(data.train.grid):
        try:
            result = _choose_modes(decompose, data.validation, counts, modes, tolerance, True)
        except TooFewModesError:
            continue
        train, validation = (projection_error(result[0], part).mean().item() for part in data[:2])
        rows.append((" × ".join(map(str, counts)), len(result[0].modes), result[0].size, train, validation))
        results.append(result)
    if not results:
        raise InputError(
            f"No I suits q={modes} and tol={tolerance:g}. Raise tol, lower q, or bring more snapshots."
        )
    console.table(("I", "q", "unknowns", "training error", "validation error"), rows)
    good = [
        i for i, (*_, train, error) in enumerate(rows) if error < tolerance and error <= _GENERALIZES * train
    ]
    reached = [i for i, row in enumerate(rows) if row[-1] < tolerance]
    if good or reached:
        best = min(good or reached, key=lambda i: (rows[i][2], -i))
    else:
        best = min(range(len(rows)), key=lambda i: rows[i][-1])
        warnings.warn(
            f"No I reaches tol={tolerance:g} with q={modes}. Raise q.", AccuracyWarning, stacklevel=2
        )
    console.say(f"I=auto takes {rows[best][0]}.")
    return results[best]


def _choose_modes(
    decompose: Decompose, validation: Snapshots, subdomains: Any, modes: Any, tolerance: float, strict: bool
) -> tuple[TiledBasis, TiledBasis, float]:
    if modes not in (None, "auto"):
        whole, seconds = decompose(subdomains, modes)
        if modes > len(whole.modes) and not strict:
            console.say(
                f"The data has only {len(whole.modes)} modes, so q is that and not the usual {modes}."
            )
            modes = len(whole.modes)
        return whole.truncate(modes), whole, seconds
    whole, seconds = decompose(subdomains, 1)
    while True:
        try:
            with console.progress("Choosing q") as report:
                return whole.truncate_to_error(validation, tolerance, progress=report), whole, seconds
        except TooFewModesError:
            exhausted = len(whole.modes) % RANK_STEP or len(whole.modes) >= _MOST_MODES or not strict
            more = (whole, seconds) if exhausted else decompose(subdomains, 2 * len(whole.modes))
            if len(more[0].modes) > len(whole.modes):
                whole, seconds = more
            elif strict:
                raise
            else:
                count = useful_modes(whole)
                console.say(
                    f"No q up to {count} reaches tol={tolerance:g} on the validation data, so q is {count}."
                )
                # The search has factorized the Gram matrix of `whole` already.
                return whole if count == len(whole.modes) else whole.truncate(count), whole, seconds


def useful_modes(whole: TiledBasis) -> int:
    """How many modes are above the noise and give fewer unknowns than the grid has."""
    assert whole.singular_values is not None
    above = int((whole.singular_values > 1e-13 * whole.singular_values[0]).sum())
    points = whole.grid.size if whole.mask is None else int(whole.mask.sum())
    return max(1, min(len(whole.modes), above, whole.channels * points // whole.tiling.tiles))
