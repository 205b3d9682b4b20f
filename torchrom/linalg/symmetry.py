"""Shear flows: operators that differ from tile to tile, but not along one direction of the lattice.

An FFT along that direction splits the dense matrix into one block per wavenumber. With n tiles along it, a
product of matrices then costs about 2/n² as much, and a product with a vector about 2/n.
"""

import itertools
import math

import torch
from torch import Tensor

from torchrom.linalg.blocks import BlockCirculant, BlockSparse, lattice_points, shifted_tiles
from torchrom.linalg.caching import Map
from torchrom.linalg.frames import Frame
from torchrom.linalg.gram import Diagonalized, Gram
from torchrom.linalg.operators import negligible, seeded_noise


def find_orbits(operator: BlockSparse, gram: Gram) -> Tensor | None:
    """`(position, line)`: the tiles on the longest lines along which A and S stay the same, or None.

    Lines run along an axis or a diagonal.
    """
    lattice, axes = operator.lattice, tuple(range(1, len(operator.lattice) + 1))
    probe = seeded_noise((1, *lattice, operator.width), operator.blocks)

    def commutes(apply: Map, shift: tuple[int, ...]) -> bool:
        image, moved = apply(torch.cat([probe, probe.roll(shift, axes)]).flatten(1)).view(2, *probe.shape)
        return negligible(moved - image.roll(shift, axes), image)

    def length(shift: tuple[int, ...]) -> int:
        return math.lcm(*(n for n, step in zip(lattice, shift, strict=True) if step))

    shifts = [s for s in itertools.product((0, 1, -1), repeat=len(lattice)) if s > (0,) * len(lattice)]
    for shift in sorted(shifts, key=length, reverse=True):
        if length(shift) >= 4 and commutes(operator, shift) and commutes(gram.times, shift):
            device = probe.device
            lines = shifted_tiles(
                lattice, lattice_points([length(shift)], device) * torch.tensor(shift, device=device)
            )
            return lines[lines.argmin(1) == 0].T
    return None


def in_line_waves(operator: BlockSparse, gram: Gram, orbits: Tensor) -> tuple[Frame, Tensor]:
    """An orthonormal frame, and S⁻¹A in it as one matrix per wavenumber along the lines."""
    if gram.matrix is not None:
        gram = Diagonalized(_along(gram.matrix.to_blocks(), orbits))
    frame, matrices = gram.in_waves(_along(operator, orbits))

    def reordering(order: Tensor) -> Map:
        return lambda x: x.reshape(len(x), len(order), -1).index_select(1, order).flatten(1)

    into, back = reordering(orbits.flatten()), reordering(orbits.flatten().argsort())
    reordered = Frame(
        enter=lambda a: frame.enter(into(a)),
        leave=lambda z: back(frame.leave(z)),
        reduce=lambda b: frame.reduce(into(b)),
        to_balanced=lambda z: back(frame.to_balanced(z)),
        from_balanced=lambda y: frame.from_balanced(into(y)),
    )
    return reordered, matrices


def _along(operator: BlockSparse, orbits: Tensor) -> BlockCirculant:
    """The operator on a lattice of one axis, whose tiles each hold one tile of every line."""
    (length, lines), place = orbits.shape, orbits.flatten().argsort()
    rows, columns, blocks = operator.entries()
    first = place[columns] < lines
    rows, columns = place[rows[first]], place[columns[first]]
    column = blocks.new_zeros(length * lines, lines, operator.width, operator.width)
    column.index_put_((rows, columns), blocks[first], accumulate=True)
    return BlockCirculant(column.transpose(1, 2).reshape(length, lines * operator.width, -1))
