"""What every basis can do: encode, decode and project."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrom._checks import require_memory, trailing_shape
from torchrom.errors import InputError
from torchrom.grid import Grid
from torchrom.linalg.blocks import BlockCirculant, BlockSparse
from torchrom.linalg.caching import CachingModule, Map
from torchrom.linalg.gram import Blocks, Gram, gram_solver
from torchrom.linalg.operators import Operator, negligible, seeded_noise

_VALUES_PER_CHUNK = 2**21


class Basis(CachingModule):
    """Functions Φ on a grid. Fields are `(..., channel, *space)`; coefficients are `(..., *tiles, mode)`.

    Attributes:
        grid: The grid of the fields.
        channels: The number of channels of the fields.
        coefficient_shape: `(*tiles, mode)`.
        mask: True where the grid holds data, or None if it does everywhere.
        scale: The unit of each channel in the inner product, or None if all are 1.
    """

    mask: Tensor | None
    scale: Tensor | None
    _like: Tensor

    def __init__(self, grid: Grid, channels: int, coefficient_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.grid, self.channels, self.coefficient_shape = grid, channels, coefficient_shape
        self.register_buffer("mask", None)
        self.register_buffer("scale", None)
        self.register_buffer("_like", torch.empty(0, dtype=torch.float64), persistent=False)

    @property
    def field_shape(self) -> tuple[int, ...]:
        return (self.channels, *self.grid.shape)

    @property
    def size(self) -> int:
        """The number of coefficients, r."""
        return math.prod(self.coefficient_shape)

    @property
    def dof(self) -> int:
        """The number of unknowns. For a POD basis it is `size`."""
        return self.size

    def _synthesize(self, coefficients: Tensor) -> Tensor:
        """Φa for a batch of flat coefficients."""
        raise NotImplementedError

    def _analyze(self, fields: Tensor) -> Tensor:
        """The inner products of a batch of fields with the basis functions, flat."""
        raise NotImplementedError

    @property
    def _strides(self) -> tuple[int, ...] | None:
        """The shift per axis, in points, from each tile to the next, if that maps the basis onto itself."""
        return None

    @property
    def _volume(self) -> float:
        return self.grid.cell_volume

    @property
    def _gram(self) -> Gram:
        return self._cached("gram", lambda: gram_solver(self._gram_matrix()))

    def _gram_matrix(self) -> Blocks:
        return self._probe(lambda fields: fields, invariant=self._strides is not None)

    def _chunked(self, function: Map, batch: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Apply `function` in pieces that stay in the processor's cache."""
        height = max(1, _VALUES_PER_CHUNK // math.prod(self.field_shape))
        result = self._like.new_empty(len(batch), *shape)
        if 0 < len(batch) <= height:
            return function(batch.to(self._like)).reshape(result.shape)
        for start in range(0, len(batch), height):
            result[start : start + height] = function(batch[start : start + height].to(self._like)).view(
                -1, *shape
            )
        return result

    def _fit(self, fields: Tensor) -> Tensor:
        gram = self._gram
        coefficients = gram.solve(self._analyze(fields))
        if gram.ill_conditioned:  # The normal equations lose digits. Fitting the residual wins them back.
            coefficients = coefficients + gram.solve(self._analyze(fields - self._synthesize(coefficients)))
        return coefficients

    def encode(self, fields: Tensor) -> Tensor:
        """The coefficients of the closest field that the basis can show. Masked points are ignored."""
        batch = trailing_shape("fields", fields, self.field_shape, "(..., channel, *space)")
        if fields.is_complex():
            raise InputError("Fields must be real. Stack the real and imaginary parts as two channels.")
        coefficients = self._chunked(self._fit, fields.reshape(-1, *self.field_shape), (self.size,))
        if not coefficients.detach().sum().isfinite():
            raise InputError(
                "The fields hold NaN or inf outside the mask. Repair them, or mask those points."
            )
        return coefficients.reshape(*batch, *self.coefficient_shape)

    def decode(self, coefficients: Tensor) -> Tensor:
        """The fields that the coefficients stand for, with zero at masked points."""
        batch = trailing_shape("coefficients", coefficients, self.coefficient_shape, "(..., *tiles, mode)")
        size = math.prod((*batch, *self.field_shape)) * self._like.element_size()
        require_memory(size, "Decoding", "Decode fewer times or trajectories at once.", self._like.device)
        fields = self._chunked(self._synthesize, coefficients.reshape(-1, self.size), self.field_shape)
        return fields.reshape(*batch, *self.field_shape)

    def project(self, fields: Tensor) -> Tensor:
        """The closest fields that the basis can show."""
        return self.decode(self.encode(fields))

    def forward(self, fields: Tensor) -> Tensor:
        return self.project(fields)

    def _galerkin(self, operator: Operator) -> Blocks:
        """ΦᵀLΦ."""

        def apply(fields: Tensor) -> Tensor:
            return operator(fields.flatten(1)).view_as(fields)

        return self._probe(apply, invariant=self._commutes(apply))

    def _commutes(self, apply: Map) -> bool:
        """Whether a function of fields acts alike round every tile, and no gradient tells tiles apart."""
        if (strides := self._strides) is None:
            return False
        noise = seeded_noise((1, *self.field_shape), self._like)
        image = apply(noise)
        return not image.requires_grad and all(
            negligible(apply(noise.roll(stride, axis)) - image.roll(stride, axis), image)
            for axis, stride in enumerate(strides, start=2)
            if stride
        )

    def _units(self, count: int) -> Iterator[Tensor]:
        """The first `count` basis functions, in batches."""
        height = max(1, _VALUES_PER_CHUNK // math.prod(self.field_shape))
        for numbers in torch.arange(count, device=self._like.device).split(height):
            yield self._synthesize(torch.nn.functional.one_hot(numbers, self.size).to(self._like))

    def _probe(self, apply: Map, *, invariant: bool) -> Blocks:
        """ΦᵀLΦ from the action of L on the basis functions: those of one tile, if all tiles are alike."""
        *lattice, width = self.coefficient_shape
        columns = (self._analyze(apply(unit)) for unit in self._units(width if invariant else self.size))
        if invariant:
            blocks = torch.cat(list(columns)).T.reshape(*lattice, width, width)
            return BlockCirculant(blocks * significant(blocks)[..., None, None])
        entries, pending, tile = [], self._like.new_zeros(0, self.size), 0
        for chunk in columns:
            pending = torch.cat([pending, chunk])
            while len(pending) >= width:
                blocks, pending = pending[:width].T.reshape(-1, width, width), pending[width:]
                rows = significant(blocks).nonzero()[:, 0]
                entries.append((rows, torch.full_like(rows, tile), blocks[rows]))
                tile += 1
        rows, tiles, blocks = (torch.cat(part) for part in zip(*entries, strict=True))
        return BlockSparse.from_entries(rows, tiles, blocks, lattice)


def significant(blocks: Tensor) -> Tensor:
    """False for blocks `(..., q, q)` that round-off in the largest one hides, as at a bump window's rim."""
    peaks = blocks.detach().abs().amax((-2, -1))
    return peaks > 1e-3 * torch.finfo(blocks.dtype).eps * peaks.max()
