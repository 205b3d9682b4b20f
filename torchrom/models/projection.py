"""Galerkin projection of a problem on a basis, and the baselines that it is compared with."""

import copy
import math
import warnings
from collections.abc import Sequence
from functools import singledispatch
from typing import Any, TypeVar

from torch import Tensor

from torchrom._checks import per_axis
from torchrom.bases.base import Basis
from torchrom.bases.flow import CurlBasis, FourierBasis
from torchrom.bases.resampling import Resampling, StreamResampling
from torchrom.bases.tiled import TiledBasis
from torchrom.errors import AccuracyWarning, InputError
from torchrom.grid import Grid
from torchrom.integrators.base import Integrator, Step
from torchrom.integrators.explicit import RK4
from torchrom.linalg.blocks import BlockCirculant
from torchrom.models.convection import LatticeConvection
from torchrom.models.quadratic import cell_tensors
from torchrom.models.reduced import ReducedModel
from torchrom.models.terms import CoarseTerm, DecodedTerm, Term
from torchrom.problems.base import Problem
from torchrom.problems.navier_stokes import Convection, Kolmogorov
from torchrom.problems.waves import SplitConvection

P = TypeVar("P", bound=Problem)


def galerkin(
    problem: Problem,
    basis: Basis,
    integrator: Integrator | None = None,
    dt: Step = "auto",
    *,
    fast: bool = True,
    quadrature: int | Sequence[int] | None = None,
) -> ReducedModel:
    """Project the equation on the basis. The model has the basis's device and dtype.

    Args:
        problem: The full-order model.
        basis: A basis of its fields; for `Kolmogorov`, of stream functions.
        integrator: RK4 by default.
        dt: The time step, or `"auto"` for a stable one.
        fast: False evaluates a built-in nonlinear term on the fine grid, as is done for a user's own.
        quadrature: For `Kolmogorov`, the points per tile and axis of the fast term. By default, by the modes.
    """
    if not (isinstance(problem, Problem) and isinstance(basis, Basis)):
        raise InputError(
            f"Expected a problem and a basis, but got {type(problem).__name__} and {type(basis).__name__}."
        )
    if basis.grid.shape != problem.grid.shape:
        raise InputError(
            f"The basis has {basis.grid.size} points {basis.grid.shape}, but the problem has "
            f"{problem.grid.size} points {problem.grid.shape}. Learn it on this grid, or use basis.on(grid)."
        )
    if not all(
        math.isclose(a, b, rel_tol=1e-6)
        for a, b in zip(basis.grid.spacing, problem.grid.spacing, strict=True)
    ):
        raise InputError(
            f"The basis has spacing {basis.grid.spacing}, but the problem has {problem.grid.spacing}. "
            "Give the snapshots the problem's grid."
        )
    basis = trial_basis(problem, basis)
    if basis.channels != problem.channels:
        raise InputError(f"The basis has {basis.channels} channels, but the problem has {problem.channels}.")
    problem = _cast(problem, basis._like)
    operator = basis._galerkin(problem._linear)
    forcing = None if problem.forcing is None else basis._analyze(problem.forcing[None])[0]
    term = None
    if problem.nonlinear is not None:
        if fast and isinstance(basis, CurlBasis) and not isinstance(operator, BlockCirculant):
            fast = False
            warnings.warn(
                "These tiles are unequal or bounded, so convection is slowly evaluated on the fine grid. "
                f"Take periodic subdomains (I) that divide {list(basis.grid.shape)}.",
                AccuracyWarning,
                stacklevel=2,
            )
        term = _fast_term(problem.nonlinear, basis, quadrature) if fast else None
        term = term or DecodedTerm(problem.nonlinear)
    return ReducedModel(basis, operator, forcing, term, integrator or RK4(), dt)


def coarse_model(
    problem: Problem, shape: int | Sequence[int], integrator: Integrator | None = None, dt: Step = "auto"
) -> ReducedModel:
    """The full model on a grid of fewer points, taking and giving fields on the problem's own grid."""
    grid = Grid(
        per_axis("The coarse shape", shape, problem.grid.ndim), problem.grid.bounds, problem.grid.periodic
    )
    if any(coarse > fine for coarse, fine in zip(grid.shape, problem.grid.shape, strict=True)):
        raise InputError(
            f"The coarse grid {grid.shape} is finer than the problem's {problem.grid.shape}. Shrink it."
        )
    coarse = _cast(problem.on(grid), problem._like)
    transfer = StreamResampling if isinstance(problem, Kolmogorov) else Resampling
    basis = transfer(problem.grid, grid, problem.channels).to(problem._like)
    term = None if coarse.nonlinear is None else CoarseTerm(coarse.nonlinear)
    return ReducedModel(basis, coarse._linear, coarse.forcing, term, integrator or RK4(), dt)


def fourier_model(
    problem: Kolmogorov, modes: int, integrator: Integrator | None = None, dt: Step = "auto"
) -> ReducedModel:
    """The Galerkin truncation of a flow to its longest Fourier modes, with at most `modes` unknowns."""
    if not isinstance(problem, Kolmogorov):
        raise InputError(
            "The Fourier truncation is a baseline for Kolmogorov flow only. Use the coarse model."
        )
    return galerkin(
        problem, FourierBasis(problem.grid, modes).to(problem._like), integrator, dt, quadrature=1
    )


def _cast(problem: P, like: Tensor) -> P:
    fits = (problem.dtype, problem.device) == (like.dtype, like.device)
    return problem if fits else copy.deepcopy(problem).to(like)


@singledispatch
def trial_basis(problem: Problem, basis: Basis) -> Basis:
    """The basis of the problem's state that a learned basis stands for."""
    return basis


@trial_basis.register
def _(problem: Kolmogorov, basis: Basis) -> Basis:
    if isinstance(basis, CurlBasis):
        return basis
    if basis.channels != 1 or basis.mask is not None or basis.scale is not None:
        raise InputError(
            "A flow model needs modes of the stream function, without mask or scale, to be divergence-free. "
            "Learn them from snapshots.map(problem.stream_function)."
        )
    if isinstance(basis, TiledBasis):
        check_smooth(basis.tiling.tiles > 1 and basis.window is None)
    return CurlBasis(basis)


def check_smooth(has_jumps: bool) -> None:
    if has_jumps:
        raise InputError(
            "L-POD cannot model this flow: its stream functions jump at tile edges, and the curl of a jump "
            "is a sheet of velocity that grows as the grid is refined. Use LO-POD (rom=lopod, or a window)."
        )


@singledispatch
def _fast_term(function: Any, basis: Basis, quadrature: int | Sequence[int] | None) -> Term | None:
    return None


@_fast_term.register
def _(function: SplitConvection, basis: Basis, quadrature: int | Sequence[int] | None) -> Term | None:
    plain = isinstance(basis, TiledBasis) and basis.scale is None
    return cell_tensors(function, basis) if plain and isinstance(basis, TiledBasis) else None


@_fast_term.register
def _(function: Convection, basis: Basis, quadrature: int | Sequence[int] | None) -> Term | None:
    *lattice, modes = basis.coefficient_shape
    if quadrature is None:
        # Local modes fill a disc of wavenumbers, and 2.5 points per shortest wave proved enough for their
        # products. Global modes have no such edge, but hold little beyond the 64th wave.
        local = 2 * math.ceil(1.25 * math.sqrt(modes / math.pi))
        sizes = zip(basis.grid.shape, lattice, strict=True)
        quadrature = [min(128 if tiles == 1 else local, n // tiles) for n, tiles in sizes]
    return LatticeConvection(quadrature)
