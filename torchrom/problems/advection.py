"""Advection and diffusion of a scalar by staggered finite volumes, in one to three dimensions."""

import warnings
from typing import Literal

import torch
from torch import Tensor

from torchrom._checks import positive_number
from torchrom.errors import AccuracyWarning, InputError
from torchrom.grid import Grid
from torchrom.linalg.sparse import SparseMatrix
from torchrom.problems.base import Problem, check_grid_fits
from torchrom.problems.fields import FieldLike, evaluate


class AdvectionDiffusion(Problem):
    """∂u/∂t = −∇·(Vu) + ν∇²u, for a steady divergence-free velocity V.

    The flux through a face is the velocity there times the mean of the two cells beside it. With a
    constant velocity these are central differences. Only the skew-symmetric part of advection is kept,
    which is all of it if V is divergence-free, so advection conserves energy on every grid.

    Args:
        grid: Nothing is carried through the walls of its bounded axes.
        velocity: One number, formula or function of the coordinates per axis, or a function that returns all.
        viscosity: ν. A tensor keeps its gradient.
        initial_condition: An array, a function of the coordinates or a formula.
        walls: `"insulated"` for no diffusive flux, or `"absorbing"` for u = 0.
    """

    def __init__(
        self,
        grid: Grid,
        velocity: FieldLike,
        viscosity: float | Tensor = 0.0,
        initial_condition: FieldLike = None,
        *,
        walls: Literal["insulated", "absorbing"] = "insulated",
    ) -> None:
        positive_number(
            "viscosity", viscosity.detach() if isinstance(viscosity, Tensor) else viscosity, or_zero=True
        )
        if walls not in ("insulated", "absorbing"):
            raise InputError(f"walls must be insulated or absorbing, but got {walls!r}.")
        check_grid_fits(grid, 45 * grid.ndim)
        speeds = [_face_velocity(velocity, grid, axis) for axis in range(grid.ndim)]
        _warn_of_divergence(speeds, grid)
        live, absorbing = isinstance(viscosity, Tensor), walls == "absorbing"
        operator = {"1": finite_volumes(grid, speeds, 0.0 if live else viscosity, absorbing)}
        if live:
            operator["viscosity"] = finite_volumes(
                grid, [0 * speed.detach() for speed in speeds], 1.0, absorbing
            )
        parameters = {"viscosity": viscosity} if live else {}
        super().__init__(grid, operator, initial_condition=initial_condition, parameters=parameters)
        self._settings = {"velocity": velocity, "viscosity": viscosity, "walls": walls}

    def on(self, grid: Grid) -> "AdvectionDiffusion":
        return AdvectionDiffusion(grid, **self._settings)


def finite_volumes(
    grid: Grid, speeds: list[Tensor], viscosity: float | Tensor, absorbing: bool
) -> SparseMatrix:
    """The operator, from the normal velocity at the upper face of each cell, per axis."""
    cells = torch.arange(grid.size).view(grid.shape)
    diagonal, entries = torch.zeros(grid.size, dtype=torch.float64), []
    for axis, (speed, spacing, periodic) in enumerate(zip(speeds, grid.spacing, grid.periodic, strict=True)):
        faces = grid.shape[axis] - (not periodic)
        lower, upper, carried = (
            part.narrow(axis, 0, faces).flatten()
            for part in (cells, cells.roll(-1, axis), speed / (2 * spacing))
        )
        spread = torch.as_tensor(viscosity, dtype=torch.float64, device="cpu") / spacing**2
        entries += [(lower, upper, spread - carried), (upper, lower, spread + carried)]
        losing = [lower, upper]
        if absorbing and not periodic:  # The wall is half a cell away, so it counts twice.
            losing += 2 * [cells.select(axis, end).flatten() for end in (0, -1)]
        diagonal = diagonal - spread * torch.bincount(torch.cat(losing), minlength=grid.size)
    entries.append((cells.flatten(), cells.flatten(), diagonal))
    rows, columns, values = (torch.cat(part) for part in zip(*entries, strict=True))
    return SparseMatrix.from_entries(rows, columns, values, grid.size)


def _face_velocity(velocity: FieldLike, grid: Grid, axis: int) -> Tensor:
    points = list(grid.points())
    points[axis] = points[axis] + grid.spacing[axis] / 2
    values = evaluate(velocity, points)
    if grid.ndim == 1 and values.shape in ((), grid.shape):
        values = values[None]
    if values.shape not in ((grid.ndim,), (grid.ndim, *grid.shape)):
        raise InputError(
            f"The velocity needs one component for each of the {grid.ndim} axes, but has shape "
            f"{tuple(values.shape)}. Give a list of numbers or formulas, or a function that returns them."
        )
    if not values.isfinite().all():
        raise InputError("The velocity holds NaN or inf. Give finite values at every cell face.")
    return values[axis].expand(grid.shape)


def _warn_of_divergence(speeds: list[Tensor], grid: Grid) -> None:
    changes = []
    for axis, (speed, spacing, periodic) in enumerate(zip(speeds, grid.spacing, grid.periodic, strict=True)):
        through = speed.detach().clone()
        if not periodic:
            through.select(axis, -1).zero_()
        changes.append((through - through.roll(1, axis)) / spacing)
    terms = torch.stack(changes)
    if terms.sum(0).abs().max() > 0.1 * terms.abs().max() + 1e-9 * max(speed.abs().max() for speed in speeds):
        warnings.warn(
            "The velocity has divergence or points through a wall, so −½(∇·(Vu) + V·∇u) is solved in place "
            "of −∇·(Vu), and waves reflect from walls. Give a divergence-free velocity along the walls.",
            AccuracyWarning,
            stacklevel=3,
        )
