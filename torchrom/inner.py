"""The one inner product of fields, which patches, bases, energies and errors share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrom._checks import as_tensor
from torchrom.errors import InputError
from torchrom.grid import Grid
from torchrom.linalg.sparse import SparseMatrix, as_matrix


@dataclass(frozen=True)
class InnerProduct:
    """⟨u, v⟩ = (u/scale)ᵀ W (v/scale) over the points that hold data.

    W is the mass matrix if there is one, and else each cell's volume as a share of the mean.
    """

    grid: Grid
    mask: Tensor | None = None
    scale: Tensor | None = None
    mass: SparseMatrix | None = None

    @property
    def uniform(self) -> bool:
        """Whether it is the same everywhere, so that a shift along a periodic axis keeps it."""
        return self.mask is None and self.mass is None and self.grid.uniform

    @property
    def volume(self) -> float:
        """The factor that makes it an integral over the domain."""
        return self.grid.cell_volume if self.mass is None else 1.0

    def factor(self, like: Tensor, scale: float, volume: float) -> Tensor | None:
        """Pointwise powers of the scale and of the cells' shares of volume, or None where both are 1."""
        factor = None if self.scale is None or not scale else self.scale.to(like) ** scale
        factor = None if factor is None else factor.view(-1, *[1] * self.grid.ndim)
        if self.grid.uniform or not volume:
            return factor
        shares = ((self.grid.volumes() / self.grid.cell_volume) ** volume).to(like)
        return shares if factor is None else shares * factor

    def weighted(self, fields: Tensor, scale: float = -1, volume: float = 0.5) -> Tensor:
        """Fields times `factor`, and zero outside the mask. Without a mass, their plain norm is ours."""
        if self.mask is not None:
            fields = fields.masked_fill(~self.mask.to(fields.device), 0)
        return fields if (factor := self.factor(fields, scale, volume)) is None else fields * factor

    def times_mass(self, fields: Tensor) -> Tensor:
        if self.mass is None:
            return fields
        flat = self.weighted(fields, 0, 0).reshape(-1, self.mass.size)
        return self.mass(flat.to(self.mass.values)).to(fields).view(fields.shape)

    def norm(self, fields: Tensor) -> Tensor:
        """That of each field, over channels and space."""
        if self.mass is None:
            return length(self.weighted(fields).flatten(-self.grid.ndim - 1))
        scaled = self.weighted(fields, volume=0).double()
        squares = (scaled * self.times_mass(scaled)).flatten(-self.grid.ndim - 1).sum(-1)
        return squares.clamp(min=0).sqrt().to(fields.dtype)


def length(vectors: Tensor) -> Tensor:
    """The 2-norm over the last axis. In float32 the squares could overflow or vanish."""
    return torch.linalg.vector_norm(vectors, dim=-1, dtype=torch.float64).to(vectors.dtype)


def checked_scale(scale: Tensor | Sequence[float] | None, channels: int) -> Tensor | None:
    if scale is None:
        return None
    values = as_tensor("scale", scale, torch.float64).cpu()
    if values.shape != (channels,) or not (values.isfinite() & (values > 0)).all():
        raise InputError(f"scale must be {channels} positive numbers, one per channel, but got {scale}.")
    return values


def checked_mass(mass: Any, shape: Sequence[int]) -> SparseMatrix | None:
    """A user's mass matrix for fields of this shape, if it is symmetric and positive definite."""
    if mass is None:
        return None
    if isinstance(mass, Tensor) and mass.requires_grad:
        raise InputError(
            "Gradients do not reach a mass matrix. Detach it, and put its factor in the weights."
        )
    matrix = as_matrix("mass matrix", mass, shape)
    if matrix is mass:
        return matrix
    from scipy.sparse.linalg import splu

    entries = matrix.to_scipy()
    if abs(entries - entries.T).max() > 1e-12 * abs(entries).max():
        raise InputError(
            "The mass matrix is not symmetric. Assemble it without boundary conditions, or impose them on "
            "rows and columns alike."
        )
    definite = bool((2 * entries.diagonal() > abs(entries).sum(1)).all())
    if not definite and (entries.diagonal() > 0).all():
        # Without pivoting, the pivots have the signs of the eigenvalues.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        try:
            factors = splu(entries.tocsc(), **options)
            floor = 1e-13 * entries.diagonal()[factors.perm_c.argsort()]
            definite = bool((factors.U.diagonal() > floor).all() and (factors.perm_r == factors.perm_c).all())
        except RuntimeError:
            definite = False
    if not definite:
        raise InputError(
            "The mass matrix is not positive definite, so it gives no energy. Check its sign, and give rows "
            "of fixed boundary values a positive diagonal entry."
        )
    return matrix
