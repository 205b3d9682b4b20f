"""Uniform Cartesian grids in one to three dimensions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrom._checks import finite_number, per_axis, whole_number
from torchrom.errors import InputError


@dataclass(frozen=True, init=False)
class Grid:
    """Equal cells that fill a box. Values live at the cell centres, and axes are ordered x, y, z.

    Args:
        shape: Cells per axis.
        bounds: One `(lower, upper)` pair for all axes, or one per axis. By default cells have size 1.
        periodic: Whether the axes wrap round, for all or per axis. The others end in walls.
    """

    shape: tuple[int, ...]
    bounds: tuple[tuple[float, float], ...]
    periodic: tuple[bool, ...]

    def __init__(
        self,
        shape: int | Sequence[int],
        bounds: Sequence[float] | Sequence[Sequence[float]] | None = None,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        given = shape if isinstance(shape, Sequence) else (shape,)
        sizes = tuple(whole_number("Each size in the grid's shape", size) for size in given)
        if not 1 <= len(sizes) <= 3:
            raise InputError(f"A grid has 1 to 3 axes, but got shape {sizes}. Leave out time and channels.")
        if bounds is None:
            bounds = [(0, size) for size in sizes]
        nested = isinstance(bounds, Sequence) and len(bounds) > 0 and isinstance(bounds[0], Sequence)
        pairs = per_axis("bounds", bounds, len(sizes)) if nested else (bounds,) * len(sizes)
        flags = per_axis("periodic", periodic, len(sizes))
        if any(flag not in (True, False) for flag in flags):
            raise InputError(f"periodic must be true or false, for all axes or each, but got {periodic!r}.")
        object.__setattr__(self, "shape", sizes)
        object.__setattr__(self, "bounds", tuple(_interval(pair) for pair in pairs))
        object.__setattr__(self, "periodic", tuple(map(bool, flags)))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple((upper - lower) / n for (lower, upper), n in zip(self.bounds, self.shape, strict=True))

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacing)

    def coordinates(self, axis: int) -> Tensor:
        """The cell centres along one axis."""
        cells = torch.arange(self.shape[axis], dtype=torch.float64)
        return self.bounds[axis][0] + (cells + 0.5) * self.spacing[axis]

    def points(self) -> tuple[Tensor, ...]:
        """The coordinates of all cell centres: one tensor of the grid's shape per axis."""
        return torch.meshgrid(*map(self.coordinates, range(self.ndim)), indexing="ij")


def _interval(pair: object) -> tuple[float, float]:
    if isinstance(pair, Sequence) and len(pair) == 2:
        lower, upper = (finite_number("Each of the grid's bounds", end) for end in pair)
        if lower < upper:
            return lower, upper
    raise InputError(f"Bounds are a pair (lower, upper) with lower < upper, but got {pair!r}.")
