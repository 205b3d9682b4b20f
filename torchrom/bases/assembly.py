"""ΦᵀLΦ for a sparse L, tile by tile, in time linear in the size of the grid."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrom.bases.base import significant
from torchrom.linalg.blocks import BlockSparse
from torchrom.linalg.sparse import SparseMatrix, csr_tensor


def assemble(
    matrix: SparseMatrix, points: Tensor, modes: Tensor, left: Tensor, right: Tensor, lattice: Sequence[int]
) -> BlockSparse:
    """Φᵀ diag(left) L diag(right) Φ, where tile t of Φ has the rows `modes` at `points[t]`.

    Args:
        matrix: L.
        points: `(tile, position)`: rows of L, or `matrix.size` where the tile is cut off.
        modes: `(position, q)`.
        left, right: A weight for each row and for each column.
        lattice: Tiles per axis.
    """
    size, (positions, width), device = matrix.size, modes.shape, modes.device
    owners, places = _tiles_at_points(points, size)
    values = matrix.values * left[matrix.rows()] * right[matrix.columns.long()]
    # The rows of Lᵀ in a tile's reach, times the tile's modes, give the tile's rows of ΦᵀL.
    offsets, padded = pad(matrix.offsets.long(), (0, 1), value=len(values)), pad(modes, (0, 0, 0, 1))
    entries = []
    for tile, rows in enumerate(points):
        starts = offsets[rows]
        counts = offsets[rows + 1] - starts
        position = torch.repeat_interleave(counts)
        entry = torch.arange(len(position), device=device) + (starts - counts.cumsum(0) + counts)[position]
        reach, order = matrix.columns[entry].sort()
        reach, repeats = torch.unique_consecutive(reach, return_counts=True)
        if not len(reach):
            continue
        weights, position, reach = values[entry[order]], position[order], reach.long()
        if weights.requires_grad:
            target = torch.repeat_interleave(repeats)
            tested = modes.new_zeros(len(reach), width).index_add(
                0, target, weights[:, None] * modes[position]
            )
        else:
            tested = (
                csr_tensor(pad(repeats.cumsum(0), (1, 0)).int(), position.int(), weights, positions) @ modes
            )
        # Group the reached points by the tiles that they lie in. One product per group gives a block.
        others, order = owners[reach].flatten().sort()
        others, sizes = (part.tolist() for part in torch.unique_consecutive(others, return_counts=True))
        trial = padded.index_select(0, places[reach].flatten()[order]).split(sizes)
        test = tested.index_select(0, order // owners.shape[1]).split(sizes)
        entries += [(tile, j, a.T @ b) for j, a, b in zip(others, test, trial, strict=True) if j >= 0]
    tiles, neighbours, products = zip(*entries or [(0, 0, modes.new_zeros(width, width))], strict=True)
    blocks = torch.stack(products)
    keep = significant(blocks) | blocks.requires_grad
    rows, columns = (torch.tensor(numbers, device=device)[keep] for numbers in (tiles, neighbours))
    return BlockSparse.from_entries(rows, columns, blocks[keep], lattice)


def _tiles_at_points(points: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """`(point, slot)`: the tiles that cover each point (or −1), and the point's position in them."""
    positions = points.shape[1]
    ordered, source = points.flatten().int().sort()
    counts = torch.bincount(ordered, minlength=size + 1)[:size]
    covered = int(counts.sum())
    ordered, source = ordered[:covered].long(), source[:covered]
    slots = torch.arange(covered, device=points.device) - (counts.cumsum(0) - counts)[ordered]
    owners = points.new_full((size, int(counts.max())), -1, dtype=torch.int32)
    places = torch.full_like(owners, positions)
    owners[ordered, slots], places[ordered, slots] = (source // positions).int(), (source % positions).int()
    return owners, places
