"""One set of modes, repeated over the tiles of a grid."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrom._checks import positive_number, whole_number
from torchrom.bases.assembly import assemble
from torchrom.bases.base import Basis
from torchrom.data.patches import checked_scale
from torchrom.data.snapshots import Snapshots, checked_mask
from torchrom.errors import InputError, TooFewModesError
from torchrom.grid import Grid
from torchrom.linalg.gram import Blocks
from torchrom.linalg.operators import Operator
from torchrom.linalg.sparse import SparseMatrix
from torchrom.metrics import projection_error
from torchrom.tiling import Tiling, Window


class TiledBasis(Basis):
    """G-POD, L-POD or LO-POD, as `pod` returns it. The modes are constants to autograd.

    Args:
        modes: `(mode, channel, *tile_shape)`. With a window, they already carry it.
        grid, subdomains, window: Where the tiles lie, as for `pod`.
        mask: True where the grid holds data.
        scale: The unit of each channel in the inner product.
        singular_values: Those of the patches, largest first.
    """

    modes: Tensor
    singular_values: Tensor | None
    correction: Tensor | None

    def __init__(
        self,
        modes: Tensor,
        grid: Grid,
        subdomains: int | Sequence[int] = 1,
        window: str | Window | None = None,
        *,
        mask: Any = None,
        scale: Tensor | Sequence[float] | None = None,
        singular_values: Tensor | None = None,
    ) -> None:
        tiling = Tiling(grid, subdomains, window)
        if modes.ndim != grid.ndim + 2 or tuple(modes.shape[2:]) != tiling.tile_shape:
            raise InputError(
                f"Expected modes of shape (mode, channel, *{tiling.tile_shape}) for these tiles, "
                f"but got {tuple(modes.shape)}."
            )
        super().__init__(grid, modes.shape[1], (*tiling.lattice, len(modes)))
        self.tiling, self.subdomains, self.window = tiling, tiling.subdomains, tiling.window
        self.register_buffer("modes", modes.detach().contiguous())
        self.register_buffer("singular_values", singular_values)
        # Windows on unequal cells do not quite add up to one, and this weight makes up for it.
        self.register_buffer("correction", None if tiling.even else 1 / tiling.coverage(), persistent=False)
        self.mask, self.scale = checked_mask(mask, grid), checked_scale(scale, self.channels)
        self.to(modes.device, modes.dtype)

    def extra_repr(self) -> str:
        return f"subdomains={self.subdomains}, modes={len(self.modes)}, window={self.window!r}"

    def _like_this(self, modes: Tensor, grid: Grid, subdomains: Sequence[int], mask: Any) -> "TiledBasis":
        return TiledBasis(
            modes,
            grid,
            subdomains,
            self.window,
            mask=mask,
            scale=self.scale,
            singular_values=self.singular_values,
        )

    def truncate(self, modes: int) -> "TiledBasis":
        """The basis of the first `modes` modes."""
        if whole_number("modes (q)", modes) > len(self.modes):
            raise TooFewModesError(
                f"Cannot keep {modes} modes of {len(self.modes)}. Call pod with more modes."
            )
        return self._like_this(self.modes[:modes].clone(), self.grid, self.subdomains, self.mask)

    def truncate_to_error(self, snapshots: Snapshots, tolerance: float) -> "TiledBasis":
        """The basis of the fewest modes whose mean projection error on `snapshots` is under `tolerance`."""
        tolerance = positive_number("tolerance (tol)", tolerance)

        def error(modes: int) -> float:
            return projection_error(self.truncate(modes), snapshots).mean().item()

        # The spaces are nested, so the error falls with every mode: double, and then bisect.
        failing, enough = 0, min(8, len(self.modes))
        while (least := error(enough)) >= tolerance:
            if enough == len(self.modes):
                raise TooFewModesError(
                    f"All {enough} modes leave a projection error of {least:.3g}, above the tolerance of "
                    f"{tolerance:g}. Raise the tolerance (tol), or take more subdomains (I) or snapshots."
                )
            failing, enough = enough, min(2 * enough, len(self.modes))
        while enough - failing > 1:
            middle = (failing + enough) // 2
            failing, enough = (failing, middle) if error(middle) < tolerance else (middle, enough)
        return self.truncate(enough)

    def on(self, grid: Grid, *, mask: Any = None) -> "TiledBasis":
        """The same modes, laid over another grid of the same spacing."""
        spacings = zip(grid.spacing, self.grid.spacing, strict=False)
        if grid.ndim != self.grid.ndim or not all(math.isclose(a, b, rel_tol=1e-3) for a, b in spacings):
            raise InputError(
                f"The modes were learned at spacing {self.grid.spacing}, but this grid has {grid.spacing}. "
                "Give it bounds that keep the spacing."
            )
        counts = [
            -(-points // axis.stride) for points, axis in zip(grid.shape, self.tiling.axes, strict=True)
        ]
        if Tiling(grid, counts, self.window).tile_shape != self.tiling.tile_shape:
            strides = [axis.stride for axis in self.tiling.axes]
            raise InputError(
                f"Subdomains of {strides} points do not fit a grid of shape {list(grid.shape)}. "
                "Take sizes that are multiples of theirs, or up to one point per subdomain less."
            )
        return self._like_this(self.modes, grid, counts, mask)

    @property
    def _strides(self) -> tuple[int, ...] | None:
        if self.tiling.tiles > 1 and (self.mask is not None or not self.tiling.periodic):
            return None
        return tuple(axis.stride % axis.points for axis in self.tiling.axes)

    def _weight(self, power: int) -> Tensor | None:
        """The pointwise factor of the trial functions (`power` 1), test functions (−1), or unscaled ones."""

        def build() -> Tensor | None:
            scale = None if self.scale is None else (self.scale**power).view(-1, *[1] * self.grid.ndim)
            factors = [f.to(self._like) for f in (self.correction, self.mask, scale) if f is not None]
            return torch.stack(torch.broadcast_tensors(*factors)).prod(0) if factors else None

        return self._cached(f"weight {power}", build)

    def _points(self) -> Tensor:
        """`(tile, position)` into flattened fields, with their size where a tile is cut off."""

        def build() -> Tensor:
            points, size = self.tiling.points()[:, None], self.grid.size
            channels = size * torch.arange(self.channels)[:, None]
            table = torch.where(points < size, points + channels, size * self.channels)
            return table.flatten(1).to(self._like.device)

        return self._cached("points", build)

    def _cell_modes(self) -> Tensor:
        """`(*half, mode, point)`: the modes cut into their cells, of which an overlapping axis has two."""

        def build() -> Tensor:
            axes, count = self.tiling.axes, self.grid.ndim
            sizes = [size for axis in axes for size in (1 + axis.overlap, axis.stride)]
            cut = self.modes.view(len(self.modes), self.channels, *sizes)
            order = *range(2, 2 * count + 2, 2), 0, 1, *range(3, 2 * count + 2, 2)
            return cut.permute(order).flatten(count + 1).flatten(0, count)

        return self._cached("cell modes", build)

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        batch, axes, count = len(coefficients), self.tiling.axes, self.grid.ndim
        if self.tiling.even:
            # Each cell sums the tiles that cover it, so one matmul does the whole grid.
            stacked = coefficients.view(batch, *self.coefficient_shape)
            for dimension, axis in reversed(list(enumerate(axes, start=1))):
                if axis.walled:
                    stacked = torch.cat([stacked.narrow(dimension, s, axis.cells) for s in (1, 0)], -1)
                elif axis.overlap:
                    stacked = torch.cat([stacked, stacked.roll(1, dimension)], -1)
            cells = (stacked @ self._cell_modes()).unflatten(-1, (self.channels, *(a.stride for a in axes)))
            order = [d for axis in range(1, count + 1) for d in (axis, axis + count + 1)]
            fields = cells.permute(0, count + 1, *order).reshape(batch, *self.field_shape)
        else:
            tiles = coefficients.view(batch, self.tiling.tiles, -1) @ self.modes.flatten(1)
            total = tiles.new_zeros(batch, math.prod(self.field_shape) + 1)
            fields = total.index_add(1, self._points().view(-1), tiles.flatten(1))[:, :-1]
            fields = fields.reshape(batch, *self.field_shape)
        return fields if (weight := self._weight(1)) is None else fields * weight

    def _analyze(self, fields: Tensor) -> Tensor:
        batch, axes, count = len(fields), self.tiling.axes, self.grid.ndim
        if self.mask is not None:
            fields = fields.masked_fill(~self.mask, 0)
        if (weight := self._weight(-1)) is not None:
            fields = fields * weight
        if not self.tiling.even:
            tiles = pad(fields.flatten(1), (0, 1))[:, self._points()]
            return (tiles @ self.modes.flatten(1).T).flatten(1)
        cut = fields.reshape(batch, self.channels, *(n for axis in axes for n in (axis.cells, axis.stride)))
        cells = cut.permute(0, *range(2, 2 * count + 2, 2), 1, *range(3, 2 * count + 2, 2)).flatten(count + 1)
        products = cells @ self._cell_modes().T
        for dimension, axis in enumerate(axes, start=1):
            if axis.overlap:
                first, second = products.chunk(2, -1)
                later = (0, 0) * (count + 1 - dimension)
                if axis.walled:
                    products = pad(first, (*later, 1, 0)) + pad(second, (*later, 0, 1))
                else:
                    products = first + second.roll(-1, dimension)
        return products.flatten(1)

    def _assemble(self, matrix: SparseMatrix) -> Blocks:
        ones = self._like.new_ones(self.field_shape)
        left, right = (ones if w is None else w * ones for w in (self._weight(-1), self._weight(1)))
        modes = self.modes.flatten(1).T.contiguous()
        return assemble(matrix, self._points(), modes, left.flatten(), right.flatten(), self.tiling.lattice)

    def _gram_matrix(self) -> Blocks:
        if self._strides is not None:
            return super()._gram_matrix()
        index = torch.arange(math.prod(self.field_shape) + 1, device=self._like.device)
        return self._assemble(SparseMatrix(index, index[:-1], self._like.new_ones(len(index) - 1)))

    def _galerkin(self, operator: Operator) -> Blocks:
        if isinstance(operator, SparseMatrix) and not self._commutes(
            lambda u: operator(u.flatten(1)).view_as(u)
        ):
            return self._assemble(operator)
        return super()._galerkin(operator)
