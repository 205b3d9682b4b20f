"""Working coordinates in which a model is stepped.

In an orthonormal frame the Gram matrix is the identity, so inverses and powers of the model's matrix
lose no digits, however ill-conditioned the basis is. Working states have their batch on axis −2.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrom.linalg.blocks import from_waves, lattice_points, multiply, to_waves
from torchrom.linalg.caching import Map


def _same(x: Tensor) -> Tensor:
    return x


@dataclass(frozen=True)
class Frame:
    """Maps between flat coefficients `(batch, size)` and working states. By default they are equal.

    Attributes:
        enter: Coefficients to the working state.
        leave: The working state to coefficients.
        reduce: Inner products with the basis functions to the working state, Gram solve included.
        to_balanced: The working state to the orthonormal coefficients S^½ a, which keep the lattice.
        from_balanced: The reverse.
    """

    enter: Map = _same
    leave: Map = _same
    reduce: Map = _same
    to_balanced: Map = _same
    from_balanced: Map = _same


def block_frame(lattice: Sequence[int] | None = None) -> Frame:
    """States `(block, batch, m)` of an orthonormal basis: one block, or one per wavenumber of a lattice."""

    def enter(x: Tensor) -> Tensor:
        return x[None] if lattice is None else to_waves(x, lattice)

    def leave(z: Tensor) -> Tensor:
        return z[0] if lattice is None else from_waves(z, lattice)

    return Frame(enter, leave, enter, leave, enter)


def eigen_frame(blocks: Frame, vectors: Tensor, roots: Tensor) -> Frame:
    """The frame z = Λ^½ Vᴴ a of a Gram matrix V Λ Vᴴ given per block. A zero root drops its direction.

    Rotation and scaling stay apart, so that round-off in weak directions cannot leak into strong ones.
    """
    roots = roots[:, None]
    inverse = torch.where(roots > 0, 1 / roots, 0)
    into, back = vectors.conj().resolve_conj().contiguous(), vectors.mT.contiguous()

    def rotate(x: Tensor) -> Tensor:
        return multiply(blocks.enter(x), into)

    def restore(z: Tensor) -> Tensor:
        return blocks.leave(multiply(z, back))

    kept = roots > 0
    return Frame(
        enter=lambda a: rotate(a) * roots,
        leave=lambda z: restore(z * inverse),
        reduce=lambda b: rotate(b) * inverse,
        to_balanced=restore,
        from_balanced=lambda y: rotate(y) * kept,
    )


def wavenumbers(lattice: Sequence[int], device: torch.device | None = None) -> tuple[Tensor, Tensor]:
    """The wavenumbers of `to_waves`, and for each the position of its negative, or −1 if that is left out."""
    half = (*lattice[:-1], lattice[-1] // 2 + 1)
    waves = lattice_points(half, device)
    mirrored = -waves % torch.tensor(lattice, device=device)
    position = torch.zeros_like(waves[:, 0])
    for axis, size in enumerate(half):
        position = position * size + mirrored[:, axis]
    return waves, torch.where(mirrored[:, -1] < half[-1], position, -1)


def real_frame(waves: Frame, lattice: Sequence[int], vectors: Tensor, roots: Tensor) -> tuple[Frame, Tensor]:
    """Flatten the eigenframe of a block-circulant Gram matrix to one real block.

    Each pair of wavenumbers ±k gives its cosine and sine parts. Returns the frame, and the coefficients
    of its unit vectors as rows.
    """
    numbers, mirror = wavenumbers(lattice, roots.device)
    own = torch.arange(len(numbers), device=roots.device)
    first, paired = (mirror < 0) | (mirror >= own), (mirror < 0) | (mirror > own)
    weight = (1 + paired.to(roots.dtype)).sqrt()[:, None, None]

    places = lattice_points(lattice, roots.device).to(roots.dtype) / roots.new_tensor(lattice)
    phase = torch.exp(2j * torch.pi * (numbers.to(roots.dtype) @ places.T)) / len(places) ** 0.5
    modes = weight * vectors.mT * torch.where(roots > 0, 1 / roots, 0)[..., None]
    units = phase[:, None, :, None] * modes[:, :, None, :]
    rows = torch.cat([units.real[first], -units.imag[paired]]).flatten(2).flatten(0, 1)

    def flatten(z: Tensor) -> Tensor:
        z = weight * z
        return torch.cat([z.real[first], z.imag[paired]]).transpose(0, 1).flatten(1)[None]

    frame = Frame(
        enter=lambda a: flatten(waves.enter(a)),
        leave=lambda z: z[0] @ rows,
        reduce=lambda b: flatten(waves.reduce(b)),
        to_balanced=lambda z: waves.to_balanced(waves.enter(z[0] @ rows)),
        from_balanced=lambda y: flatten(waves.from_balanced(y)),
    )
    return frame, rows
