"""The windowed tiles of snapshots, as a `Dataset`."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchrom._checks import as_tensor
from torchrom.data.snapshots import Snapshots
from torchrom.errors import InputError
from torchrom.tiling import Tiling, Window

_VALUES_PER_BLOCK = 2**24


class Patches(Dataset[Tensor]):
    """Patches `(channel, *tile_shape)`, cut on demand, ordered by snapshot and then by tile.

    A patch never shows an edge that the data does not have, since modes would be spent on it: tiles that
    reach through a wall or hold no data are left out, and masked points take the nearest value.

    Args:
        snapshots: The fields to cut.
        subdomains: Parts per axis.
        window: None for plain tiles, or the window of overlapping ones.
        scale: One number per channel to divide by.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        subdomains: int | Sequence[int],
        window: str | Window | None = None,
        *,
        scale: Tensor | Sequence[float] | None = None,
    ) -> None:
        if not isinstance(snapshots, Snapshots):
            raise InputError(
                f"Expected Snapshots, but got {type(snapshots).__name__}. Wrap it: Snapshots(fields, grid)."
            )
        self.snapshots = snapshots
        self.tiling = tiling = Tiling(snapshots.grid, subdomains, window)
        self.scale = checked_scale(scale, snapshots.channels)
        self._weights = tiling.weights().expand(snapshots.channels, *tiling.tile_shape)
        if self.scale is not None:
            self._weights = self._weights / self.scale.view(-1, *[1] * snapshots.grid.ndim)
        self._weights = self._weights.to(snapshots.dtype)
        whole = [range(1, axis.tiles - 1) if axis.walled else range(axis.tiles) for axis in tiling.axes]
        self._tiles = list(itertools.product(*whole))
        self._nearest = None
        if (mask := snapshots.mask) is not None and tiling.tiles > 1:
            from scipy.ndimage import distance_transform_edt

            self._tiles = [tile for tile in self._tiles if self._cut(mask[None], tile).any()]
            nearest = distance_transform_edt(~mask.numpy(), return_distances=False, return_indices=True)
            self._nearest = torch.from_numpy(nearest).long()
        self._latest: tuple[int, Tensor] | None = None

    @property
    def patch_shape(self) -> tuple[int, ...]:
        return (self.snapshots.channels, *self.tiling.tile_shape)

    def __len__(self) -> int:
        return len(self.snapshots) * len(self._tiles)

    def _field(self, number: int) -> Tensor:
        if self._latest is None or self._latest[0] != number:
            field = self.snapshots[number]
            self._latest = number, field if self._nearest is None else field[:, *self._nearest]
        return self._latest[1]

    def _cut(self, field: Tensor, tile: tuple[int, ...]) -> Tensor:
        scattered = []
        for dimension, (axis, number) in enumerate(zip(self.tiling.axes, tile, strict=True), start=1):
            index = axis.index[number]
            if int(index[-1]) - (start := int(index[0])) == axis.width - 1:
                field = field.narrow(dimension, start, axis.width)
            else:
                scattered.append((dimension, index))
        for dimension, index in scattered:
            field = field.index_select(dimension, index.to(field.device))
        return field

    def __getitem__(self, index: int) -> Tensor:
        number, tile = divmod(range(len(self))[index], len(self._tiles))
        field = self._field(number)
        return self._cut(field, self._tiles[tile]) * self._weights.to(field.device)

    def blocks(self, numbers: Sequence[int] | None = None) -> Iterator[Tensor]:
        """The patches of all snapshots, or of those numbered, as the rows of matrices of bounded size."""
        numbers = range(len(self.snapshots)) if numbers is None else numbers
        width = math.prod(self.patch_shape)
        height, pairs = max(1, _VALUES_PER_BLOCK // width), itertools.product(numbers, self._tiles)
        # Small tiles are cut by one gather per snapshot, as a loop over them would take most of the time.
        if width < 2**14:
            yield from self._gathered(numbers, max(1, height // len(self._tiles)))
            return
        while chunk := list(itertools.islice(pairs, height)):
            block = self._field(chunk[0][0]).new_empty(len(chunk), *self.patch_shape)
            for row, (number, tile) in zip(block, chunk, strict=True):
                row.copy_(self._cut(self._field(number), tile))
            yield block.mul_(self._weights.to(block.device)).flatten(1)

    def _gathered(self, numbers: Sequence[int], group: int) -> Iterator[Tensor]:
        table = self.tiling.points(cut=False).view(*self.tiling.lattice, -1)[*torch.tensor(self._tiles).T]
        channels = torch.arange(self.snapshots.channels)[:, None] * self.snapshots.grid.size
        index = (table[:, None] + channels).flatten()
        for start in range(0, len(numbers), group):
            part = numbers[start : start + group]
            block = self._field(part[0]).new_empty(len(part), len(index))
            index = index.to(block.device)
            for row, number in zip(block, part, strict=True):
                torch.index_select(self._field(number).detach().reshape(-1), 0, index, out=row)
            yield block.view(-1, self._weights.numel()).mul_(self._weights.to(block.device).flatten())


def checked_scale(scale: Tensor | Sequence[float] | None, channels: int) -> Tensor | None:
    if scale is None:
        return None
    values = as_tensor("scale", scale, torch.float64).cpu()
    if values.shape != (channels,) or not (values.isfinite() & (values > 0)).all():
        raise InputError(f"scale must be {channels} positive numbers, one per channel, but got {scale}.")
    return values
