"""The same work in SciPy, pyMOR and plain torch, written as one who knows those libraries would."""

from typing import Any

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from torch import Tensor


def as_scipy(matrix: Tensor) -> Any:
    parts = matrix.values().numpy(), matrix.col_indices().numpy(), matrix.crow_indices().numpy()
    return sparse.csr_matrix(parts, shape=matrix.shape)


def scipy_rk4(operator: Any, state: np.ndarray, dt: float, every: int, count: int) -> np.ndarray:
    """In Horner's form and in place, as torchrom does it."""
    saved = [state]
    for step in range(1, every * count + 1):
        stage = state
        for share in (4, 3, 2, 1):
            stage = operator @ stage
            stage *= dt / share
            stage += state
        state = stage
        if step % every == 0:
            saved.append(state)
    return np.array(saved)


def scipy_crank_nicolson(
    mass: Any, operator: Any, state: np.ndarray, dt: float, every: int, count: int
) -> np.ndarray:
    """Factorized once, with the ordering that suits a symmetric pattern and no needless pivoting."""
    factors = splu((mass - dt / 2 * operator).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    explicit, saved = (mass + dt / 2 * operator).tocsr(), [state]
    for step in range(1, every * count + 1):
        state = factors.solve(explicit @ state)
        if step % every == 0:
            saved.append(state)
    return np.array(saved)


def dense_rk4(operator: Any, state: np.ndarray, dt: float, every: int, count: int) -> np.ndarray:
    """The matrix of one step, from sparse products, raised to the steps between two saved states."""
    step = identity = sparse.identity(len(state), format="csr")
    for share in (4, 3, 2, 1):
        step = identity + (dt / share * operator) @ step
        step = step.toarray() if sparse.issparse(step) and step.nnz > len(state) ** 2 / 10 else step
    return _marched(np.asarray(step.todense() if sparse.issparse(step) else step), state, every, count)


def dense_crank_nicolson(
    mass: Any, operator: Any, state: np.ndarray, dt: float, every: int, count: int
) -> np.ndarray:
    """The matrix of one step, from one dense solve, raised to the steps between two saved states."""
    left, right = ((mass + sign * dt / 2 * operator).toarray(order="F") for sign in (-1, 1))
    factors = linalg.lu_factor(left, overwrite_a=True, check_finite=False)
    return _marched(
        linalg.lu_solve(factors, right, overwrite_b=True, check_finite=False), state, every, count
    )


def _marched(step: np.ndarray, state: np.ndarray, every: int, count: int) -> np.ndarray:
    leap, saved = np.linalg.matrix_power(step, every), [state]
    for _ in range(count):
        saved.append(leap @ saved[-1])
    return np.array(saved)


def randomized_modes(patches: Tensor, modes: int, trials: int, iterations: int) -> Tensor:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return torch.svd_lowrank(patches, q=trials, niter=iterations)[2][:, :modes].T


def pymor_crank_nicolson(
    mass: Any, operator: Any, state: np.ndarray, dt: float, every: int, count: int
) -> np.ndarray:
    from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
    from pymor.operators.numpy import NumpyMatrixOperator

    stiffness, weights = NumpyMatrixOperator((-operator).tocsc()), NumpyMatrixOperator(mass.tocsc())
    start, stepper = stiffness.source.from_numpy(state[:, None]), ImplicitMidpointTimeStepper(every * count)
    # Asked for fewer values, pyMOR returns the first step of each interval and not the last.
    states = stepper.solve(0.0, dt * every * count, start, stiffness, mass=weights)
    return states.to_numpy().T[::every]


def pymor_modes(patches: np.ndarray, modes: int) -> np.ndarray:
    from pymor.algorithms.pod import pod
    from pymor.core.logger import log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    with log_levels({"pymor": "WARNING"}):
        return pod(NumpyVectorSpace.from_numpy(patches.T), modes=modes)[0].to_numpy().T
