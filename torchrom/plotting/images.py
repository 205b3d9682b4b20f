"""Pictures of fields and modes. x is horizontal, and the panels of a channel share one colour scale."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchrom._files import atomic_path
from torchrom.bases.tiled import TiledBasis
from torchrom.grid import Grid
from torchrom.plotting import style
from torchrom.plotting.charts import Curve, Panel, chart

_MOST_CHANNELS = 4
_MOST_PIXELS = 512


def _plane(field: Any, mask: Any = None) -> np.ndarray:
    """A 2D field, or the middle z slice of a 3D one, with NaN where it is masked."""
    values = style.numbers(field)
    values = values if mask is None else np.where(style.numbers(mask) > 0, values, np.nan)
    return values[..., values.shape[2] // 2] if values.ndim == 3 else values


def _evenly(values: np.ndarray, grid: Grid) -> np.ndarray:
    """A plane on equal pixels, each with the value of the cell that it lies in."""
    for axis, (lower, upper) in enumerate(grid.bounds[:2]):
        if grid.nodes[axis]:
            pixels = lower + (np.arange(_MOST_PIXELS) + 0.5) * (upper - lower) / _MOST_PIXELS
            values = values.take(np.searchsorted(style.numbers(grid.edges(axis))[1:-1], pixels), axis)
    return values


def _scale(values: np.ndarray) -> dict[str, Any]:
    """Colours centred on zero, unless the values stay far from it."""
    lowest, highest = (np.nanmin(values), np.nanmax(values)) if np.isfinite(values).any() else (0, 0)
    peak = max(-lowest, highest) or 1.0
    if lowest * highest > 0 and highest - lowest < 0.8 * peak:
        return {"cmap": "viridis", "vmin": lowest, "vmax": highest}
    return {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}


def _show(ax: Axes, values: np.ndarray, extent: Sequence[float], scale: dict[str, Any], square: bool) -> Any:
    x, y = (max(1, n // _MOST_PIXELS) for n in values.shape)
    ax.set_facecolor("0.7")
    box = extent[0], extent[1], extent[2], extent[3]
    return ax.imshow(
        values[::x, ::y].T, origin="lower", extent=box, aspect="equal" if square else "auto", **scale
    )


def _proportions(lengths: Sequence[float]) -> tuple[float, bool]:
    """A panel's height over its width, and whether that is true to scale."""
    ratio = lengths[1] / lengths[0]
    return min(max(ratio, 0.3), 2), 0.3 <= ratio <= 2


def fields(
    named: Mapping[str, Tensor],
    grid: Grid,
    *,
    title: str = "",
    quantity: str = "u",
    mask: Tensor | None = None,
) -> Figure:
    """Fields `(channel, *space)` side by side, keyed by method or title. The first sets the colours."""
    channels = len(next(iter(named.values())))
    labels = [quantity if channels == 1 else f"channel {c}" for c in range(min(channels, _MOST_CHANNELS))]
    if grid.ndim == 1:
        x, methods = grid.coordinates(0), ["full", *list(named)[1:]]

        def curves(c: int) -> list[Curve]:
            pairs = enumerate(zip(methods, named.items(), strict=True))
            return [
                Curve(m, x, _plane(u[c], mask), style.label(name), min(i, 1)) for i, (m, (name, u)) in pairs
            ]

        figure = chart(*(Panel("x", label, curves(c), log="") for c, label in enumerate(labels)))
    else:
        ratio, square = _proportions([upper - lower for lower, upper in grid.bounds])
        columns = len(named) if len(named) <= 3 or channels > 1 else math.ceil(len(named) / 2)
        rows, width = math.ceil(len(named) / columns), 2.7 if ratio > 0.5 else 4.0
        size = width * columns + 1.3, (width * ratio + 0.5) * rows * len(labels) + 0.3
        figure, axes = style.grid_of_axes(rows * len(labels), columns, *size)
        figure.set_layout_engine("compressed")
        for c, (label, row) in enumerate(zip(labels, axes.reshape(len(labels), -1), strict=True)):
            planes = [_evenly(_plane(u[c], mask), grid) for u in named.values()]
            for ax, name, plane in zip(row, named, planes, strict=False):
                image = _show(ax, plane, [*grid.bounds[0], *grid.bounds[1]], _scale(planes[0]), square)
                ax.set_title(style.label(name), fontsize=11)
                ax.set(xlabel="x", ylabel="y" if ax.get_subplotspec().is_first_col() else "")
            for ax in row[len(named) :]:
                ax.set_visible(False)
            figure.colorbar(image, ax=row, label=label, shrink=0.85)
    figure.suptitle(title + (", middle z slice" if grid.ndim == 3 else ""))
    return figure


def space_time(
    named: Mapping[str, Tensor], grid: Grid, times: Tensor, windows: Mapping[str, tuple[float, float]]
) -> Figure:
    """1D trajectories `(time, channel, x)` over x and t, with the ends of the time windows marked."""
    columns = min(len(named), 2)
    rows = math.ceil(len(named) / columns)
    figure, axes = style.grid_of_axes(
        rows, columns, 3.9 * columns + 1.2, 3.2 * rows, sharex=True, sharey=True
    )
    planes = [_evenly(style.numbers(u[:, 0].T), grid) for u in named.values()]
    for ax, name, plane in zip(axes.flat, named, planes, strict=False):
        image = _show(
            ax, plane, [*grid.bounds[0], times[0].item(), times[-1].item()], _scale(planes[0]), False
        )
        ax.set(xlabel="x", ylabel="t", title=style.label(name))
        ax.label_outer()
        for window, (start, end) in windows.items():
            ax.axhline(end, color="0.3", linewidth=0.7)
            place = 0.98 if window != list(windows)[-1] else 0.02
            align = "right" if place > 0.5 else "left"
            ax.text(
                place,
                (start + end) / 2,
                window,
                transform=ax.get_yaxis_transform(),
                ha=align,
                va="center",
                size=8,
                bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            )
    figure.colorbar(image, ax=axes, label="u", shrink=0.85)
    return figure


def modes(named: Mapping[str, TiledBasis], count: int = 6) -> Figure:
    """The first channel of the leading modes, one row per basis, each scaled to a peak of one."""
    count = min(count, max(len(basis.modes) for basis in named.values()))
    flat = next(iter(named.values())).grid.ndim == 1
    size = 1.8 * count + 1.4, 1.9 * len(named) + 0.4
    figure, axes = style.grid_of_axes(len(named), count, *size, sharey="row")
    for row, (name, basis) in zip(axes, named.items(), strict=True):
        lengths = [n * h for n, h in zip(basis.tiling.tile_shape, basis.grid.spacing, strict=True)]
        for number, (ax, mode) in enumerate(zip(row, basis.modes[:, 0], strict=False), start=1):
            values = _plane(
                mode / (mode.abs().max().item() or 1), basis.mask if basis.tiling.tiles == 1 else None
            )
            if flat:
                ax.plot(
                    (np.arange(len(values)) + 0.5) * basis.grid.spacing[0], values, color=style.colour(name)
                )
                ax.set_ylim(-1.1, 1.1)
            else:
                scale = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
                image = _show(ax, values, [0, lengths[0], 0, lengths[1]], scale, _proportions(lengths)[1])
            ax.set_title(f"mode {number}", fontsize=10)
            ax.set_xlabel("x in tile", fontsize=9)
        row[0].set_ylabel(f"{style.label(name)}\n{'value / peak' if flat else 'y in tile'}", fontsize=9)
        for ax in row[len(basis.modes) :]:
            ax.set_visible(False)
    if not flat:
        figure.colorbar(image, ax=axes, label="value / peak", shrink=0.8)
    return figure


def animate(
    named: Mapping[str, Tensor], grid: Grid, times: Tensor, path: str | os.PathLike[str], quantity: str = "u"
) -> None:
    """Write a GIF of 2D trajectories `(time, 1, x, y)` side by side."""
    figure = fields({name: u[0] for name, u in named.items()}, grid, title="t = 0", quantity=quantity)
    images = [image for ax in figure.axes for image in ax.images]
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    writer = PillowWriter(fps=8)
    with atomic_path(path) as temporary, writer.saving(figure, temporary, dpi=70):
        for index, time in enumerate(times.tolist()):
            for image, trajectory in zip(images, named.values(), strict=True):
                image.set_data(_evenly(_plane(trajectory[index, 0]), grid).T)
            figure.suptitle(f"t = {time:.1f}")
            writer.grab_frame()
