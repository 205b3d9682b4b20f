"""What the pictures of fields share: a plane of values on pixels, its colours, and its labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchrom.grid import Grid
from torchrom.plotting import style

MOST_CHANNELS = 4
_MOST_PIXELS = 512
#: A field counts as one of a single sign if it passes zero by less than this part of its peak.
_UNDERSHOOT = 0.05


def plane(field: Any, mask: Any = None) -> np.ndarray:
    """A 2D field, or the middle z slice of a 3D one, with NaN where it is masked."""
    values = style.numbers(field)
    values = values if mask is None else np.where(style.numbers(mask) > 0, values, np.nan)
    return values[..., values.shape[2] // 2] if values.ndim == 3 else values


def evenly(values: np.ndarray, grid: Grid) -> np.ndarray:
    """A plane on equal pixels, each with the value of the cell that it lies in."""
    for axis, (lower, upper) in enumerate(grid.bounds[:2]):
        if grid.nodes[axis]:
            pixels = lower + (np.arange(_MOST_PIXELS) + 0.5) * (upper - lower) / _MOST_PIXELS
            values = values.take(np.searchsorted(style.numbers(grid.edges(axis))[1:-1], pixels), axis)
    return values


def colours(values: Any, *, centred: bool = False) -> dict[str, Any]:
    """Sequential colours for values of one sign, and otherwise colours that are centred on zero."""
    lowest, highest = (np.nanmin(values), np.nanmax(values)) if np.isfinite(values).any() else (0, 0)
    peak = max(-lowest, highest) or 1.0
    if not centred and lowest < highest and min(-lowest, highest) < _UNDERSHOOT * peak:
        return {"cmap": "viridis", "vmin": lowest, "vmax": highest}
    return {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}


def pixels(values: np.ndarray, most: int = _MOST_PIXELS) -> np.ndarray:
    """A plane as the rows of an image, thinned if it is far finer than that."""
    x, y = (max(1, n // most) for n in values.shape)
    return values[::x, ::y].T


def show(ax: Axes, image: np.ndarray, extent: Sequence[float], scale: dict[str, Any], square: bool) -> Any:
    ax.set_facecolor("0.7")
    box = extent[0], extent[1], extent[2], extent[3]
    return ax.imshow(image, origin="lower", extent=box, aspect="equal" if square else "auto", **scale)


def proportions(lengths: Sequence[float]) -> tuple[float, bool]:
    """A panel's height over its width, and whether that is true to scale."""
    ratio = lengths[1] / lengths[0]
    return min(max(ratio, 0.3), 2), 0.3 <= ratio <= 2


def titled(name: str, unit: str) -> str:
    """A user's name and unit, safe from being read as mathematics."""
    return (f"{name} ({unit})" if unit else name).replace("$", r"\$")
