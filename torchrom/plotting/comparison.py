"""A reference, its approximation and their difference: at several times, or as an animation.

The axes are placed by hand, since a layout engine would take longer than all the drawing.
"""

import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchrom.data.snapshots import PLAIN_AXES, Snapshots
from torchrom.plotting import planes, style
from torchrom.plotting.movies import write_gif

_TIMES, _FRAMES, _PIXELS = 4, 21, 192
#: In inches: the margins at the left, right, top and bottom, and the gap between panels.
_LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 1.0, 1.2, 0.7, 0.55, 0.2


class Comparison:
    """The last trajectory of two sets of snapshots at the same times. The reference gives the names.

    Args:
        method: What made the approximation.
        quantity: The name of a lone channel that has none.
    """

    def __init__(
        self, reference: Snapshots, approximation: Snapshots, method: str, quantity: str = "u"
    ) -> None:
        self._pair = [part.select(trajectories=[-1]) for part in (reference, approximation)]
        self._method, self._grid, count = method, reference.grid, reference.channels
        names = reference.names or ([quantity] if count == 1 else [f"channel {c}" for c in range(count)])
        self._channels = list(map(planes.titled, names, reference.units or [""] * count))
        del self._channels[planes.MOST_CHANNELS :]
        (_, self._clock), *axes = reference.axis_labels or PLAIN_AXES
        self._axes = [planes.titled(*label) for label in axes]
        self._kinds = "Reference", style.label(method), "Difference"

    def _sample(self, count: int) -> tuple[list[str], np.ndarray]:
        """Evenly spread times in words, and the values there: `(channel, kind, time, *pixels)`."""
        times, mask = self._pair[0].times, self._pair[0].mask
        wanted = np.linspace(times[0].item(), times[-1].item(), count)
        steps = np.unique(abs(times.numpy()[:, None] - wanted).argmin(0)).tolist()

        def shown(channel: Any) -> np.ndarray:
            values = planes.plane(channel, mask)
            if values.ndim == 1:
                return values
            return planes.pixels(planes.evenly(values, self._grid), _PIXELS).copy()

        truth, ours = (
            np.array([[*map(shown, part[step][: len(self._channels)])] for step in steps])
            for part in self._pair
        )
        unit = planes.titled(self._clock.partition(" since ")[0], "")
        titles = [f"t = {times[step]:.8g} {unit}".strip() for step in steps]
        return titles, np.moveaxis(np.stack([truth, ours, ours - truth]), 2, 0)

    def _panels(self, rows: int, columns: int, title: str, gap: float = _GAP) -> tuple[Figure, np.ndarray]:
        """Axes that fill their cells. Only the outer ones have ticks."""
        flat, bounds = self._grid.ndim == 1, self._grid.bounds
        ratio = 0.7 if flat else planes.proportions([upper - lower for lower, upper in bounds])[0]
        width = 2.4 if ratio < 0.75 else 1.9 / ratio**0.5
        height, right = width * ratio, 0.3 if flat else _RIGHT
        title = ", ".join(filter(None, [title, "middle z slice" * (self._grid.ndim == 3)]))
        top = _TOP if title or gap != _GAP else _TOP / 2  # An animation has its clock there.
        size = _LEFT + columns * (width + gap) - gap + right, top + rows * (height + _GAP) - _GAP + _BOTTOM
        figure, axes = Figure(figsize=size), np.empty((rows, columns), object)
        for row, column in np.ndindex(rows, columns):
            x, y = _LEFT + column * (width + gap), _BOTTOM + (rows - 1 - row) * (height + _GAP)
            ax = axes[row, column] = figure.add_axes(
                (x / size[0], y / size[1], width / size[0], height / size[1])
            )
            for axis, outer in ((ax.xaxis, row == rows - 1), (ax.yaxis, column == 0)):
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
                axis.set_visible(outer)
            ax.set_xlabel(self._axes[0])
        figure.suptitle(title, y=1 - 0.1 / size[1])
        return figure, axes

    def _curves(self, top: Axes, bottom: Axes, values: np.ndarray, step: int) -> list[Any]:
        """`values` are `(kind, time, x)`. The limits suit all times."""
        x, colour = self._grid.coordinates(0).numpy(), style.colour(self._method)
        looks: Any = (
            {"color": "black", "linewidth": 2.2},
            {"color": colour, "linestyle": "--"},
            {"color": colour},
        )
        for ax, part in ((top, values[:2]), (bottom, np.stack([values[2], -values[2]]))):
            lower, upper = np.nanmin(part), np.nanmax(part)
            margin = 0.06 * (upper - lower or abs(upper) or 1)
            ax.set(xlim=self._grid.bounds[0], ylim=(lower - margin, upper + margin))
            ax.yaxis.set_major_formatter("{x:.6g}")
        parts = zip((top, top, bottom), values[:, step], looks, self._kinds, strict=True)
        return [ax.plot(x, line, label=name, **look)[0] for ax, line, look, name in parts]

    def _images(self, axes: np.ndarray, values: np.ndarray, step: int) -> list[Any]:
        """`values` are `(kind, time, y, x)`. The colours suit all times."""
        extent, shared = [*self._grid.bounds[0], *self._grid.bounds[1]], planes.colours(values[0])
        scales = shared, shared, planes.colours(values[2], centred=True)
        parts = zip(axes, values[:, step], scales, strict=True)
        return [planes.show(ax, image, extent, scale, False) for ax, image, scale in parts]

    def figure(self, title: str = "") -> Figure:
        """A column for each of a few times. The panels of a row share one scale."""
        (titles, values), flat = self._sample(_TIMES), self._grid.ndim == 1
        figure, axes = self._panels((2 if flat else 3) * len(values), len(titles), title)
        for block, channel, name in zip(np.split(axes, len(values)), values, self._channels, strict=True):
            for step, column in enumerate(block.T):
                if flat:
                    drawn = self._curves(column[0], column[1], channel, step)
                else:
                    drawn = self._images(column, channel, step)
            if flat:
                block[0, 0].set_ylabel(name)
                block[1, 0].set_ylabel("difference")
            else:
                for ax, kind in zip(block[:, 0], self._kinds, strict=True):
                    ax.set_ylabel(f"{kind}\n{self._axes[1]}")
                _colour_bar(figure, drawn[0], block[0, -1], block[1, -1], name)
                _colour_bar(figure, drawn[2], block[2, -1], block[2, -1], "difference")
        for ax, text in zip(axes[0], titles, strict=True):
            ax.set_title(text, fontsize=11, y=1)
        if flat:
            axes[0, 0].legend(frameon=False, fontsize=9)
        return figure

    def animate(self, path: str | os.PathLike[str]) -> None:
        """Write a GIF."""
        (titles, values), flat = self._sample(_FRAMES), self._grid.ndim == 1
        figure, axes = self._panels(len(values), 2 if flat else 3, "", 0.9 if flat else 1.0)
        artists = []
        for row, channel, name in zip(axes, values, self._channels, strict=True):
            if flat:
                artists += self._curves(row[0], row[1], channel, 0)
                row[0].set_ylabel(name)
                row[1].yaxis.set_visible(True)
            else:
                artists += self._images(row, channel, 0)
                row[0].set_ylabel(self._axes[1])
                for ax, label in zip(row, (name, name, "difference"), strict=True):
                    _colour_bar(figure, ax.images[0], ax, ax, label)
                    ax.images[0].set(interpolation="nearest", interpolation_stage="data")  # The quickest.
        heads = (" and ".join(self._kinds[:2]), self._kinds[2]) if flat else self._kinds
        for ax, text in zip(axes[0], heads, strict=True):
            ax.set_title(text, fontsize=11, y=1)
        clock = figure.text(0.02, 1 - 0.1 / figure.get_figheight(), "", va="top", size=12)

        def show(step: int) -> None:
            clock.set_text(titles[step])
            for artist, frames in zip(artists, values.reshape(-1, *values.shape[2:]), strict=True):
                (artist.set_ydata if flat else artist.set_data)(frames[step])

        rims = [] if flat else [spine for ax in axes.flat for spine in ax.spines.values()]
        write_gif(figure, [*artists, *rims, clock], show, len(titles), path)


def _colour_bar(figure: Figure, image: Any, top: Axes, bottom: Axes, label: str) -> None:
    """To the right of the panels from `top` down to `bottom`."""
    upper, lower, inch = top.get_position(), bottom.get_position(), 1 / figure.get_figwidth()
    place = figure.add_axes((upper.x1 + 0.1 * inch, lower.y0, 0.12 * inch, upper.y1 - lower.y0))
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10])
    figure.colorbar(image, cax=place, label=label, ticks=ticks, format="{x:.6g}")
