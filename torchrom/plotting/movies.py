"""Writes a figure as a GIF. Only the parts that change are drawn again for each frame."""

import os
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from torchrom._files import atomic_path

_MILLISECONDS = 125


def write_gif(
    figure: Figure,
    moving: Sequence[Artist],
    show: Callable[[int], None],
    frames: int,
    path: str | os.PathLike[str],
) -> None:
    """`show(i)` sets the `moving` artists to frame i. All frames take their colours from the last."""
    figure.set_dpi(70)
    canvas = FigureCanvasAgg(figure)
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    still = canvas.copy_from_bbox(figure.bbox)

    def picture(frame: int) -> Image.Image:
        canvas.restore_region(still)
        show(frame)
        for artist in moving:
            figure.draw_artist(artist)
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    palette = picture(frames - 1).quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *others = (picture(i).quantize(palette=palette, dither=Image.Dither.NONE) for i in range(frames))
    entries, paper = palette.getpalette() or [], 3 * int(np.asarray(first)[0, 0])
    entries[paper : paper + 3] = 255, 255, 255  # Pillow finds only a colour near the background's white.
    for frame in (first, *others):
        frame.putpalette(entries)
    with atomic_path(path) as temporary:
        options = {"duration": _MILLISECONDS, "loop": 0, "optimize": False}
        first.save(temporary, "GIF", save_all=True, append_images=others, **options)
