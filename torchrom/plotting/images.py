"""Pictures of fields and modes. x is horizontal, and the panels of a channel share one colour scale."""

import math
import os
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchrom.bases.tiled import TiledBasis
from torchrom.grid import Grid
from torchrom.plotting import style
from torchrom.plotting.charts import Curve, Panel, chart
from torchrom.plotting.movies import write_gif
from torchrom.plotting.planes import MOST_CHANNELS, colours, evenly, pixels, plane, proportions, show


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
    labels = [quantity if channels == 1 else f"channel {c}" for c in range(min(channels, MOST_CHANNELS))]
    if grid.ndim == 1:
        x, methods = grid.coordinates(0), ["full", *list(named)[1:]]

        def curves(c: int) -> list[Curve]:
            pairs = enumerate(zip(methods, named.items(), strict=True))
            return [
                Curve(m, x, plane(u[c], mask), style.label(name), min(i, 1)) for i, (m, (name, u)) in pairs
            ]

        figure = chart(*(Panel("x", label, curves(c), log="") for c, label in enumerate(labels)))
    else:
        ratio, square = proportions([upper - lower for lower, upper in grid.bounds])
        columns = len(named) if len(named) <= 3 or channels > 1 else math.ceil(len(named) / 2)
        rows, width = math.ceil(len(named) / columns), 2.7 if ratio > 0.5 else 4.0
        size = width * columns + 1.3, (width * ratio + 0.5) * rows * len(labels) + 0.3
        figure, axes = style.grid_of_axes(rows * len(labels), columns, *size)
        figure.set_layout_engine("compressed")
        for c, (label, row) in enumerate(zip(labels, axes.reshape(len(labels), -1), strict=True)):
            planes = [evenly(plane(u[c], mask), grid) for u in named.values()]
            for ax, name, values in zip(row, named, planes, strict=False):
                image = show(
                    ax, pixels(values), [*grid.bounds[0], *grid.bounds[1]], colours(planes[0]), square
                )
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
    planes = [evenly(style.numbers(u[:, 0].T), grid) for u in named.values()]
    for ax, name, values in zip(axes.flat, named, planes, strict=False):
        image = show(
            ax,
            pixels(values),
            [*grid.bounds[0], times[0].item(), times[-1].item()],
            colours(planes[0]),
            False,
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
            values = plane(
                mode / (mode.abs().max().item() or 1), basis.mask if basis.tiling.tiles == 1 else None
            )
            if flat:
                ax.plot(
                    (np.arange(len(values)) + 0.5) * basis.grid.spacing[0], values, color=style.colour(name)
                )
                ax.set_ylim(-1.1, 1.1)
            else:
                scale = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
                image = show(
                    ax, pixels(values), [0, lengths[0], 0, lengths[1]], scale, proportions(lengths)[1]
                )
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
    figure = fields({name: u[0] for name, u in named.items()}, grid, quantity=quantity)
    images = [image for ax in figure.axes for image in ax.images]
    clock = figure.suptitle("t = 0")

    def frame(index: int) -> None:
        clock.set_text(f"t = {times[index]:.1f}")
        for image, trajectory in zip(images, named.values(), strict=True):
            image.set_data(pixels(evenly(plane(trajectory[index, 0]), grid)))

    write_gif(figure, [*images, clock], frame, len(times), path)
