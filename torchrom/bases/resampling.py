"""Moving fields to a coarser grid and back, so that a coarse model can stand in for a reduced one."""

import torch
from torch import Tensor

from torchrom import staggered
from torchrom.bases.base import Basis
from torchrom.bases.flow import resized
from torchrom.grid import Grid
from torchrom.linalg.gram import Gram


class Resampling(Basis):
    """Linear interpolation in both directions. The coefficients are the fields on the coarse grid."""

    def __init__(self, grid: Grid, coarse: Grid, channels: int) -> None:
        super().__init__(grid, channels, (channels, *coarse.shape))
        self.coarse = coarse

    @property
    def _gram(self) -> Gram:
        return Gram(self.size)

    @property
    def _volume(self) -> float:
        return self.coarse.cell_volume

    def _fit(self, fields: Tensor) -> Tensor:
        return self._move(fields, self.grid, self.coarse).flatten(1)

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        return self._move(coefficients.view(-1, *self.coefficient_shape), self.coarse, self.grid)

    def _move(self, fields: Tensor, source: Grid, target: Grid) -> Tensor:
        for axis, count in enumerate(source.shape):
            place = (target.coordinates(axis) - source.bounds[axis][0]) / source.spacing[axis] - 0.5
            pair = place.floor().long() + torch.arange(2)[:, None]
            pair = pair % count if source.periodic[axis] else pair.clamp(0, count - 1)
            lower, upper = (fields.index_select(axis + 2, index.to(fields.device)) for index in pair)
            fields = lower.lerp(upper, (place % 1).to(fields).view(-1, *[1] * (source.ndim - axis - 1)))
        return fields


class StreamResampling(Resampling):
    """Fourier interpolation of the stream function, which keeps staggered velocities divergence-free."""

    def _move(self, fields: Tensor, source: Grid, target: Grid) -> Tensor:
        # Rolled by one, the corners of both grids start at the lower bounds.
        stream = staggered.stream_function(fields, source).roll((1, 1), (-2, -1))
        waves = resized(torch.fft.rfft2(stream, norm="forward"), source.shape, target.shape)
        moved = torch.fft.irfft2(waves, s=target.shape, norm="forward").roll((-1, -1), (-2, -1))
        return staggered.curl(moved, target)
