"""Shifts under which operators stay the same. An FFT along them leaves one small block per wavenumber.

A uniform flow is the same under every shift of the lattice, and a shear flow along an axis or a diagonal.
With n shifts, a product of matrices costs about 2/n² as much as without, and a product with a vector about
2/n.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchrom.linalg.caching import Map
from torchrom.linalg.frames import Frame
from torchrom.linalg.lattices import from_waves, lattice_points, to_waves, wavenumbers
from torchrom.linalg.operators import DENSE_LIMIT, Operator, negligible, seeded_noise

_MOST_ENTRIES_OF_WAVES = 2**27
_MOST_ENTRIES = 2 * DENSE_LIMIT**2


@dataclass(frozen=True)
class Symmetry:
    """Shifts of states of some `shape`. Without any, a matrix is one real block.

    Attributes:
        shifts: Independent shifts, each as its step along every axis of the states.
        complete: Whether every axis that could shift does.
    """

    shape: tuple[int, ...]
    shifts: tuple[tuple[int, ...], ...] = ()
    complete: bool = field(default=False, compare=False)

    @cached_property
    def lattice(self) -> tuple[int, ...]:
        """How often each shift can be made before it comes round."""
        return tuple(math.lcm(*itertools.compress(self.shape, shift)) for shift in self.shifts)

    @property
    def width(self) -> int:
        """The size of a block."""
        return math.prod(self.shape) // math.prod(self.lattice)

    @property
    def blocks(self) -> int:
        return math.prod(self.lattice[:-1]) * (self.lattice[-1] // 2 + 1) if self.shifts else 1

    @property
    def fits(self) -> bool:
        """Whether the blocks are small enough to be formed."""
        entries = math.prod(self.shape) * self.width
        return self.width <= 1.5 * DENSE_LIMIT and entries <= (
            _MOST_ENTRIES_OF_WAVES if self.complete else _MOST_ENTRIES
        )

    def _order(self, device: torch.device) -> tuple[Map, Map]:
        """Maps of flat states to the order `(*lattice, width)`, and back."""
        index = torch.arange(math.prod(self.shape), device=device).view(self.shape)
        if all(sum(map(abs, shift)) == 1 for shift in self.shifts):
            axes = [shift.index(1) for shift in self.shifts]
            order = index.movedim(axes, list(range(len(axes)))).flatten()
        else:
            (shift,), axes = self.shifts, list(range(index.ndim))
            lines = torch.stack([index.roll([-n * s for s in shift], axes) for n in range(self.lattice[0])])
            order = lines.flatten(1)[:, lines.flatten(1).argmin(0) == 0].flatten()
        if torch.equal(order, index.flatten()):
            return lambda x: x, lambda x: x
        inverse = order.argsort()
        return lambda x: x.gather(1, order.expand(len(x), -1)), lambda x: x.gather(
            1, inverse.expand(len(x), -1)
        )

    def weights(self, like: Tensor) -> Tensor:
        """`(block, 1, 1)`: √2 where a wavenumber also stands for its negative, so that norms are kept."""
        return (1 + (wavenumbers(self.lattice, like.device)[1] < 0).to(like.dtype)).sqrt()[:, None, None]

    def frame(self, like: Tensor) -> Frame:
        """The frame `(block, batch, width)` of an orthonormal basis."""
        if not self.shifts:
            return Frame(
                lambda x: x[None], lambda z: z[0], lambda x: x[None], lambda z: z[0], lambda x: x[None]
            )
        (into, back), lattice, weights = self._order(like.device), self.lattice, self.weights(like) + 0j
        inverse = 1 / weights

        def enter(x: Tensor) -> Tensor:
            return to_waves(into(x), lattice) * weights

        def leave(z: Tensor) -> Tensor:
            return back(from_waves(z * inverse, lattice))

        return Frame(enter, leave, enter, leave, enter)

    def symbol(self, operator: Operator, like: Tensor) -> Tensor:
        """`(block, width, width)`: the operator in that frame."""
        if not self.shifts:
            return operator.dense(like)[None]
        into, back = self._order(like.device)
        units = torch.eye(self.width, operator.size, dtype=like.dtype, device=like.device)
        column = into(operator(back(units))).T.reshape(*self.lattice, self.width, self.width)
        return torch.fft.rfftn(column, dim=tuple(range(len(self.lattice)))).flatten(0, -3)

    def real_frame(self, waves: Frame, units: Tensor) -> tuple[Frame, Tensor]:
        """Flatten an orthonormal frame of waves, whose unit vectors are the columns of `units`, to one block.

        Each pair of wavenumbers ±k gives its cosine and sine parts. Returns the frame, and the coefficients
        of its unit vectors as rows.
        """
        like = units.real
        numbers, mirror = wavenumbers(self.lattice, like.device)
        own = torch.arange(len(numbers), device=like.device)
        first, paired = (mirror < 0) | (mirror >= own), (mirror < 0) | (mirror > own)
        weight = (1 + paired.to(like.dtype)).sqrt()[:, None, None]

        places = lattice_points(self.lattice, like.device).to(like.dtype) / like.new_tensor(self.lattice)
        phase = torch.exp(2j * torch.pi * (numbers.to(like.dtype) @ places.T)) / len(places) ** 0.5
        vectors = phase[:, None, :, None] * (weight * units.mT)[:, :, None, :]
        rows = torch.cat([vectors.real[first], -vectors.imag[paired]]).flatten(2).flatten(0, 1)
        rows, weight = self._order(like.device)[1](rows), weight / self.weights(like)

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


def find_symmetry(
    operators: Sequence[Operator], shape: tuple[int, ...], axes: Sequence[int], like: Tensor
) -> Symmetry:
    """The most shifts of states along `axes` that all operators commute with, as far as their blocks fit."""
    every, images = tuple(range(1, len(shape) + 1)), dict[int, Tensor]()

    def along(steps: dict[int, int]) -> tuple[int, ...]:
        return tuple(steps.get(axis, 0) for axis in range(len(shape)))

    whole = Symmetry(shape, tuple(along({axis: 1}) for axis in axes), complete=True)
    axes = [axis for axis in axes if shape[axis] > 1]
    if not axes or not whole.fits:
        return Symmetry(shape)
    probe = seeded_noise((1, *shape), like)

    def commutes(shift: tuple[int, ...]) -> bool:
        for number, operator in enumerate(operators):
            if number not in images:
                images[number] = operator(probe.flatten(1)).view_as(probe)
            image, moved = images[number], operator(probe.roll(shift, every).flatten(1)).view_as(probe)
            # Entries that are alike may still have gradients that differ from place to place.
            if image.requires_grad or not negligible(moved - image.roll(shift, every), image):
                return False
        return True

    best = Symmetry(shape, tuple(filter(commutes, (along({axis: 1}) for axis in axes))))
    if best.width == whole.width:
        return whole
    for signs in itertools.product((0, 1, -1), repeat=len(axes)):
        line = Symmetry(shape, (along(dict(zip(axes, signs, strict=True))),))
        diagonal = signs > (0,) * len(axes) and sum(map(abs, signs)) > 1
        if diagonal and line.width < best.width and line.fits and commutes(line.shifts[0]):
            best = line
    return best if best.fits else Symmetry(shape)
