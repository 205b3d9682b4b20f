"""The same work in SciPy and in pyMOR, written as one who knows those libraries would."""

from typing import Any

import numpy as np
from scipy import sparse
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
