"""A tiled basis seen cell by cell: on each cell, one shared table of the functions that cover it."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrom.tiling import Tiling, flat_points


@dataclass(frozen=True)
class Cells:
    """On cell c, the field at `points[c]` is `tables[kinds[c]]` times the coefficients of `tiles[c]`.

    That is before the basis's pointwise weights. A position is a channel and a place in the longest cell.

    Attributes:
        tables: `(kind, position, cover × mode)`. Cells that are one point short along an axis add kinds.
        kinds: `(cell,)`.
        tiles: `(cell, cover)`.
        points: `(cell, position)` into flattened fields, or their size where a short cell has no point.
        slots: `(point,)`: the inverse, as cell × positions + position.
    """

    tables: Tensor
    kinds: Tensor
    tiles: Tensor
    points: Tensor
    slots: Tensor


def cells_of(tiling: Tiling, modes: Tensor) -> Cells:
    """From modes `(mode, channel, *tile_shape)`."""
    axes, channels, size = tiling.axes, modes.shape[1], tiling.grid.size
    spans, shorts, covers = [], [], []
    for axis in axes:
        numbers = torch.arange(axis.cells)[:, None]
        spans.append(axis.edge(numbers) + torch.arange(axis.stride))
        shorts.append((spans[-1] >= axis.edge(numbers + 1)).long())
        # A cell is the first half of one overlapping tile, and the second half of the one before.
        covers.append((numbers + axis.walled - torch.arange(1 + axis.overlap)) % axis.tiles)
    missing = flat_points(shorts, [2] * len(axes))
    present, kinds = missing[:, -1].unique(return_inverse=True)
    flags = list(itertools.product((0, 1), repeat=len(axes)))

    def table(short: tuple[int, ...]) -> Tensor:
        places = []
        for axis, lack in zip(axes, short, strict=True):
            steps = torch.arange(axis.stride)
            places.append(torch.stack([steps + lack, steps + axis.stride]) if axis.overlap else steps[None])
        cut = modes.flatten(2)[:, :, flat_points(places, tiling.tile_shape).to(modes.device)]
        return cut.permute(1, 3, 2, 0).flatten(2).flatten(0, 1)

    spatial = flat_points(spans, tiling.grid.shape)[:, None] + size * torch.arange(channels)[:, None]
    points = spatial.masked_fill(missing[:, None] > 0, size * channels).flatten(1)
    slots = points.new_empty(size * channels + 1).index_put_((points.view(-1),), torch.arange(points.numel()))
    indices = kinds, flat_points(covers, tiling.lattice), points, slots[:-1]
    tables = torch.stack([table(flags[kind]) for kind in present.tolist()])
    return Cells(tables, *(index.to(modes.device) for index in indices))
