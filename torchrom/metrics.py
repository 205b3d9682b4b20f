"""Errors and spectra of fields. Energies are methods of the models, which know their inner product."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchrom.errors import InputError
from torchrom.grid import Grid

__all__ = [
    "ErrorSplit",
    "energy_spectrum",
    "error_split",
    "gradient_error",
    "projection_error",
    "relative_error",
]


class _Projector(Protocol):
    grid: Grid
    mask: Tensor | None
    scale: Tensor | None

    def project(self, fields: Tensor) -> Tensor: ...


class _Batches(Protocol):
    def batches(self) -> Iterable[Tensor]: ...


class ErrorSplit(NamedTuple):
    """Relative errors per snapshot. The parts are orthogonal: solution² = rom² + projection²."""

    solution: Tensor
    rom: Tensor
    projection: Tensor


def weighted(fields: Tensor, grid: Grid, mask: Tensor | None = None, scale: Tensor | None = None) -> Tensor:
    """Fields in units of `scale`, with zero outside `mask`."""
    if mask is not None:
        fields = fields.masked_fill(~mask.to(fields.device), 0)
    return fields if scale is None else fields / scale.to(fields).view(-1, *[1] * grid.ndim)


def norm(fields: Tensor, grid: Grid) -> Tensor:
    """The 2-norm of each field, over channels and space."""
    return _length(fields.flatten(-grid.ndim - 1))


def _length(vectors: Tensor) -> Tensor:
    """In float32 the squares could overflow or vanish."""
    return torch.linalg.vector_norm(vectors, dim=-1, dtype=torch.float64).to(vectors.dtype)


def gradient_norm(fields: Tensor, grid: Grid, mask: Tensor | None = None) -> Tensor:
    """The 2-norm of the forward differences, leaving out those across a wall or into the mask."""
    parts = []
    for axis, (spacing, periodic) in enumerate(zip(grid.spacing, grid.periodic, strict=True), -grid.ndim):
        difference = fields.roll(-1, axis) - fields
        if mask is not None:
            difference = weighted(difference, grid, mask & mask.roll(-1, axis))
        parts.append(norm(difference.narrow(axis, 0, grid.shape[axis] - (not periodic)), grid) / spacing)
    return _length(torch.stack(parts, -1))


def ratio(errors: Tensor, sizes: Tensor) -> Tensor:
    """errors / sizes. Where a size is zero, the mean of the other sizes stands in for it, or else 1."""
    typical = sizes.sum() / sizes.count_nonzero() if sizes.any() else 1.0
    return errors / torch.where(sizes > 0, sizes, typical)


def _check_pair(fields: Tensor, reference: Tensor, grid: Grid) -> None:
    if (
        fields.shape != reference.shape
        or fields.shape[-grid.ndim :] != grid.shape
        or fields.ndim == grid.ndim
    ):
        raise InputError(
            f"Expected fields and a reference of one shape (..., channel, *{grid.shape}), "
            f"but got {tuple(fields.shape)} and {tuple(reference.shape)}."
        )


def relative_error(
    fields: Tensor, reference: Tensor, grid: Grid, *, mask: Tensor | None = None, scale: Tensor | None = None
) -> Tensor:
    """‖u − reference‖ / ‖reference‖ for each field. An all-zero reference takes the others' mean norm."""
    _check_pair(fields, reference, grid)
    error, size = (norm(weighted(u, grid, mask, scale), grid) for u in (fields - reference, reference))
    return ratio(error, size)


def gradient_error(
    fields: Tensor, reference: Tensor, grid: Grid, *, mask: Tensor | None = None, scale: Tensor | None = None
) -> Tensor:
    """The relative error of the forward-difference gradient of each field."""
    _check_pair(fields, reference, grid)
    pair = (weighted(u, grid, mask, scale) for u in (fields - reference, reference))
    error, size = (gradient_norm(u, grid, mask) for u in pair)
    return ratio(error, size)


def error_split(fields: Tensor, reference: Tensor, basis: _Projector) -> ErrorSplit:
    """The error of a prediction, the part that the model made, and the part that the basis cannot avoid."""
    _check_pair(fields, reference, basis.grid)
    best = basis.project(reference)
    parts = fields - reference, fields - best, best - reference, reference
    *errors, size = (norm(weighted(u, basis.grid, basis.mask, basis.scale), basis.grid) for u in parts)
    return ErrorSplit(*(ratio(error, size) for error in errors))


def projection_error(basis: _Projector, snapshots: _Batches) -> Tensor:
    """The relative error of projecting each of the snapshots, which are read in batches."""
    norms = []
    for batch in snapshots.batches():
        best = basis.project(batch)
        pair = best - batch.to(best), batch.to(best)
        norms.append(
            torch.stack([norm(weighted(u, basis.grid, basis.mask, basis.scale), basis.grid) for u in pair])
        )
    if not norms:
        raise InputError("There are no snapshots to take the projection error of. Check the window or split.")
    errors, sizes = torch.cat(norms, 1)
    return ratio(errors, sizes)


def energy_spectrum(fields: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Wavenumbers, and the mean of ½u² that the shell round each holds, `(..., shell)`."""
    if not all(grid.periodic):
        raise InputError("An energy spectrum needs a grid that is periodic along every axis.")
    axes = tuple(range(-grid.ndim, 0))
    density = torch.fft.fftn(fields, dim=axes, norm="forward").abs().square().sum(-grid.ndim - 1) / 2
    waves = [2 * torch.pi * torch.fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.spacing, strict=True)]
    unit = 2 * torch.pi / max(upper - lower for lower, upper in grid.bounds)
    shell = (torch.stack(torch.meshgrid(*waves, indexing="ij")).norm(dim=0) / unit).round().long().flatten()
    density, count = density.flatten(-grid.ndim), int(shell.max()) + 1
    spectrum = density.new_zeros(*density.shape[:-1], count).index_add(-1, shell.to(fields.device), density)
    return unit * torch.arange(count).to(spectrum), spectrum
