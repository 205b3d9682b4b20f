"""Operators on a lattice of tiles, made of q × q blocks."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrom.linalg.operators import Kernel, Operator, negligible
from torchrom.linalg.sparse import SparseMatrix


class BlockSparse(Operator):
    """Each tile is coupled to a few neighbours. A product is one gather and one batched matmul.

    Args:
        neighbours: `(tile, slot)`: the tile that each slot reads. Unused slots hold zero blocks.
        blocks: `(tile, q, slot, q)`: the tile's rows of the matrix.
        lattice: Tiles per axis.
    """

    neighbours: Tensor
    blocks: Tensor

    def __init__(self, neighbours: Tensor, blocks: Tensor, lattice: Sequence[int]) -> None:
        super().__init__()
        self.lattice = tuple(lattice)
        self.tiles, self.width = blocks.shape[:2]
        self.size = self.tiles * self.width
        self.register_buffer("neighbours", neighbours.long())
        self.register_buffer("blocks", blocks.contiguous())

    @classmethod
    def from_entries(
        cls, rows: Tensor, columns: Tensor, blocks: Tensor, lattice: Sequence[int]
    ) -> "BlockSparse":
        """Build from blocks `(entry, q, q)` at tile coordinates. Blocks in the same place add up."""
        tiles, width = math.prod(lattice), blocks.shape[-1]
        places, position = torch.unique(rows * tiles + columns, return_inverse=True)
        summed = blocks.new_zeros(len(places), width, width).index_add(0, position, blocks)
        rows, columns = places // tiles, places % tiles
        slots = torch.arange(len(places), device=rows.device) - torch.searchsorted(rows, rows)
        count = int(slots.max()) + 1 if len(slots) else 1
        neighbours = torch.arange(tiles, device=rows.device)[:, None].repeat(1, count)
        neighbours[rows, slots] = columns
        table = blocks.new_zeros(tiles, count, width, width).index_put((rows, slots), summed)
        return cls(neighbours, table.transpose(1, 2), lattice)

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Tile rows, tile columns and blocks `(entry, q, q)` of the blocks that are not zero."""
        table = self.blocks.transpose(1, 2)
        rows, slots = table.detach().ne(0).flatten(2).any(2).nonzero().T
        return rows, self.neighbours[rows, slots], table[rows, slots]

    def to_blocks(self) -> "BlockSparse":
        return self

    def _gathered(self, x: Tensor) -> Tensor:
        picked = x.reshape(-1, self.tiles, self.width).index_select(1, self.neighbours.view(-1))
        return picked.view(len(x), self.tiles, -1).transpose(0, 1)

    def forward(self, x: Tensor) -> Tensor:
        # The gathered copies of a large batch would not stay in the processor's cache.
        if len(x) > (height := max(32, 2**19 // (self.neighbours.numel() * self.width))):
            return torch.cat([self.forward(part) for part in x.split(height)])
        return torch.bmm(self._gathered(x), self.blocks.flatten(2).mT).transpose(0, 1).reshape(x.shape)

    def kernel(self) -> Kernel:
        index, table, general = self.neighbours.view(-1), self.blocks.flatten(2).mT, super().kernel()
        tiles, width = self.tiles, self.width

        def multiply_add(base: Tensor, x: Tensor, alpha: float) -> Tensor:
            if x.shape[0] > 1:
                return general(base, x, alpha)
            picked = x.view(tiles, width).index_select(0, index).view(tiles, 1, -1)
            return torch.baddbmm(base.view(tiles, 1, width), picked, table, alpha=alpha).view(1, -1)

        return multiply_add

    def dense(self, like: Tensor) -> Tensor:
        rows, columns, blocks = self.entries()
        matrix = blocks.new_zeros(self.tiles, self.width, self.tiles, self.width)
        matrix[rows, :, columns] = blocks
        return matrix.view(self.size, self.size)

    def norm_bound(self) -> float:
        return self.blocks.detach().abs().sum((2, 3)).max().item()

    def is_skew(self) -> bool:
        rows, columns, blocks = self.entries()
        both = torch.cat([rows, columns]), torch.cat([columns, rows]), torch.cat([blocks, blocks.mT])
        return negligible(self.from_entries(*both, self.lattice).blocks, self.blocks)

    def to_sparse(self) -> Tensor:
        rows, columns, blocks = self.entries()
        entry, i, j = blocks.detach().nonzero().T
        places = rows[entry] * self.width + i, columns[entry] * self.width + j
        return SparseMatrix.from_entries(*places, blocks[entry, i, j], self.size).to_sparse()

    @property
    def nnz(self) -> int:
        return int(self.blocks.count_nonzero())


class BlockCirculant(Operator):
    """The same coupling round every tile of a periodic lattice. An FFT leaves one block per wavenumber.

    Args:
        blocks: `(*lattice, q, q)`: the first block column, that is the effect of tile 0 on each tile.
    """

    blocks: Tensor

    def __init__(self, blocks: Tensor) -> None:
        super().__init__()
        self.lattice, self.width = tuple(blocks.shape[:-2]), blocks.shape[-1]
        self.tiles = math.prod(self.lattice)
        self.size = self.tiles * self.width
        self.register_buffer("blocks", blocks.contiguous())

    def symbol(self) -> Tensor:
        """`(wavenumber, q, q)`, in the order of `to_waves`."""
        axes = tuple(range(len(self.lattice)))
        return self._cached("symbol", lambda: torch.fft.rfftn(self.blocks, dim=axes).flatten(0, -3))

    def forward(self, x: Tensor) -> Tensor:
        return from_waves(multiply(to_waves(x, self.lattice), self.symbol().mT), self.lattice)

    def _offsets(self) -> Tensor:
        return self.blocks.detach().ne(0).flatten(-2).any(-1).nonzero()

    def to_blocks(self) -> BlockSparse:
        offsets = self._offsets()
        row = self.blocks[tuple(offsets.T)].transpose(0, 1)
        neighbours = shifted_tiles(self.lattice, -offsets)
        return BlockSparse(neighbours, row.expand(self.tiles, -1, -1, -1), self.lattice)

    def dense(self, like: Tensor) -> Tensor:
        return self.to_blocks().dense(like)

    def is_skew(self) -> bool:
        return negligible(self.symbol() + self.symbol().mH, self.symbol())

    def to_sparse(self) -> Tensor:
        return self.to_blocks().to_sparse()

    @property
    def nnz(self) -> int:
        return self.tiles * int(self.blocks.count_nonzero())


def lattice_points(lattice: Sequence[int], device: torch.device | None = None) -> Tensor:
    """`(tile, axis)`: the position of each tile."""
    axes = torch.meshgrid(*(torch.arange(n, device=device) for n in lattice), indexing="ij")
    return torch.stack(axes, -1).view(-1, len(lattice))


def shifted_tiles(lattice: Sequence[int], offsets: Tensor) -> Tensor:
    """`(tile, offset)`: the number of the tile at each of the offsets `(offset, axis)`, wrapping round."""
    places = lattice_points(lattice, offsets.device)[:, None] + offsets
    number = torch.zeros_like(places[..., 0])
    for axis, size in enumerate(lattice):
        number = number * size + places[..., axis] % size
    return number


def to_waves(x: Tensor, lattice: Sequence[int]) -> Tensor:
    """The unitary real FFT over the lattice: `(batch, size)` to `(wavenumber, batch, q)`."""
    axes = tuple(range(1, len(lattice) + 1))
    waves = torch.fft.rfftn(x.reshape(len(x), *lattice, -1), dim=axes, norm="ortho")
    return waves.flatten(1, -2).transpose(0, 1)


def from_waves(waves: Tensor, lattice: Sequence[int]) -> Tensor:
    axes = tuple(range(1, len(lattice) + 1))
    half = waves.transpose(0, 1).unflatten(1, (*lattice[:-1], -1))
    return torch.fft.irfftn(half, s=tuple(lattice), dim=axes, norm="ortho").flatten(1)


def multiply(rows: Tensor, matrices: Tensor) -> Tensor:
    """`(block, batch, m) @ (block, m, n)`, avoiding the slow cases of torch's batched matmul."""
    count, inner, outer = matrices.shape
    if inner == outer == 1:
        return rows * matrices
    if count == rows.shape[1] == 1 and outer >= 512 and outer % 2 == 0 and matrices.stride(1) == 1:
        # A matrix-vector product runs on one CPU thread, but a batch of two halves runs on two.
        halves = matrices.mT.view(2, outer // 2, inner).mT
        return torch.bmm(rows.expand(2, 1, inner), halves).view(1, 1, outer)
    return torch.bmm(rows.contiguous(), matrices)
