"""Solving with the Gram matrix S = ΦᵀΦ of a basis, which may be singular."""

import math
import warnings

import torch
from torch import Tensor

from torchrom.errors import AccuracyWarning, InputError
from torchrom.linalg.blocks import BlockCirculant, BlockSparse
from torchrom.linalg.dissection import Dissection
from torchrom.linalg.frames import Frame, block_frame, eigen_frame, real_frame, wavenumbers
from torchrom.linalg.operators import DENSE_LIMIT, Operator, negligible, seeded_noise

Blocks = BlockSparse | BlockCirculant


def _cutoff(dtype: torch.dtype) -> float:
    """Eigenvalues below this share of the largest have too few correct digits to keep."""
    return 1e-12 if dtype == torch.float64 else 1e-6


class Gram:
    """The identity, which is the Gram matrix of an orthonormal basis and of a full-order model."""

    matrix: Blocks | None = None
    #: Whether digits are lost that one step of iterative refinement wins back.
    ill_conditioned = False
    #: Whether `in_waves` and `in_one_block` are available.
    circulant = has_frame = True

    def __init__(self, size: int) -> None:
        self.size = size

    def times(self, x: Tensor) -> Tensor:
        return x if self.matrix is None else self.matrix(x)

    def solve(self, x: Tensor) -> Tensor:
        return x

    def plain(self) -> Frame:
        """The coefficients themselves as working coordinates."""
        return Frame()

    def mass(self, like: BlockSparse) -> BlockSparse:
        """The matrix as it enters a sparse factorization: shifted, so that it is positive definite."""
        tiles = torch.arange(like.tiles, device=like.blocks.device)
        eye = torch.eye(like.width).to(like.blocks).expand(like.tiles, -1, -1)
        if self.matrix is None:
            return BlockSparse.from_entries(tiles, tiles, eye, like.lattice)
        rows, columns, blocks = self.matrix.to_blocks().entries()
        shift = _cutoff(blocks.dtype) * blocks.diagonal(dim1=1, dim2=2).max()
        parts = torch.cat([rows, tiles]), torch.cat([columns, tiles]), torch.cat([blocks, shift * eye])
        return BlockSparse.from_entries(*parts, like.lattice)

    def in_waves(self, operator: BlockCirculant) -> tuple[Frame, Tensor]:
        """An orthonormal frame, and S⁻¹A in it as one matrix per wavenumber."""
        return block_frame(operator.lattice), operator.symbol()

    def in_one_block(self, operator: Operator, like: Tensor) -> tuple[Frame, Tensor]:
        """An orthonormal frame, and S⁻¹A in it as one dense real matrix."""
        return block_frame(), operator.dense(like)[None]


class Diagonalized(Gram):
    """By eigenvalues, dropping dependent directions: per wavenumber if circulant, otherwise whole."""

    matrix: Blocks

    def __init__(self, matrix: Blocks) -> None:
        self.matrix, self.size = matrix, matrix.size
        self.circulant = isinstance(matrix, BlockCirculant)
        if isinstance(matrix, BlockCirculant):
            symbol = matrix.symbol()
            values, vectors = torch.linalg.eigh(symbol)
            mirror = wavenumbers(matrix.lattice, symbol.device)[1]
            real = mirror == torch.arange(len(mirror), device=symbol.device)
            values[real], real_vectors = torch.linalg.eigh(symbol[real].real)
            vectors[real] = real_vectors.to(vectors)
            blocks = block_frame(matrix.lattice)
        else:
            values, vectors = torch.linalg.eigh(matrix.dense(matrix.blocks)[None])
            blocks = block_frame()
        kept = values > _cutoff(values.dtype) * values.max()
        self.ill_conditioned = bool(
            values.max() / values[kept].min() > torch.finfo(values.dtype).eps ** -0.33
        )
        self._vectors, self._roots = vectors, torch.where(kept, values, 0).sqrt()
        self._frame = eigen_frame(blocks, vectors, self._roots)

    def solve(self, x: Tensor) -> Tensor:
        return self._frame.leave(self._frame.reduce(x))

    def plain(self) -> Frame:
        frame = self._frame
        return Frame(
            reduce=self.solve,
            to_balanced=lambda a: frame.to_balanced(frame.enter(a)),
            from_balanced=lambda y: frame.leave(frame.from_balanced(y)),
        )

    def units(self) -> Tensor:
        """Per block, the coefficients of the orthonormal frame's unit vectors, as columns."""
        return self._vectors * torch.where(self._roots > 0, 1 / self._roots, 0)[:, None]

    def in_waves(self, operator: BlockCirculant) -> tuple[Frame, Tensor]:
        units = self.units()
        return self._frame, units.mH @ operator.symbol() @ units

    def in_one_block(self, operator: Operator, like: Tensor) -> tuple[Frame, Tensor]:
        if self.circulant:
            frame, rows = real_frame(self._frame, self.matrix.lattice, self._vectors, self._roots)
        else:
            frame, rows = self._frame, self.units()[0].T
        return frame, frame.reduce(operator(rows)).mT


class _Factorized(Gram):
    """For large lattices that the FFT does not fit. A tiny shift damps the dependent directions."""

    circulant = has_frame = False
    ill_conditioned = True

    def __init__(self, matrix: BlockSparse) -> None:
        super().__init__(matrix.size)
        self.matrix = matrix
        self._factors = Dissection(self.mass(matrix))

    def solve(self, x: Tensor) -> Tensor:
        return self._factors(x)

    def plain(self) -> Frame:
        def refuse(x: Tensor) -> Tensor:
            raise InputError(
                f"A closure needs orthonormal coefficients, which this basis of {self.size} functions cannot "
                f"give. Use at most {DENSE_LIMIT}, or equal tiles (periodic, if they overlap) and no mask."
            )

        return Frame(reduce=self.solve, to_balanced=refuse, from_balanced=refuse)


def gram_solver(matrix: Blocks) -> Gram:
    """The cheapest solver that fits the structure and size of a Gram matrix."""
    probe = seeded_noise((1, matrix.size), matrix.blocks)
    if negligible(matrix(probe) - probe, probe):
        return Gram(matrix.size)
    large = isinstance(matrix, BlockSparse) and matrix.size > DENSE_LIMIT
    gram = _Factorized(matrix.to_blocks()) if large else Diagonalized(matrix)
    if probe.dtype != torch.float64 and _loses_digits(gram, probe):
        warnings.warn(
            f"{str(probe.dtype).removeprefix('torch.')} cannot carry the conditioning of this basis's Gram "
            "matrix, so its weakest directions are lost and accuracy is limited. Use dtype=float64 "
            "(float32 files are fine), or fewer modes.",
            AccuracyWarning,
            stacklevel=2,
        )
    return gram


def _loses_digits(gram: Gram, probe: Tensor) -> bool:
    """Whether a solve fails to give back the coefficients of the basis functions that are not zero."""
    error = gram.solve(gram.times(probe)) - probe
    used = gram.times(probe) != 0
    return bool(error[used].norm() > 0.01 * math.sqrt(int(used.sum())))
