"""What a time stepper needs of an equation, be it a full or a reduced model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrom._checks import require_memory, trailing_shape
from torchrom.errors import InputError
from torchrom.linalg.blocks import BlockCirculant, BlockSparse
from torchrom.linalg.caching import CachingModule, Map
from torchrom.linalg.frames import Frame
from torchrom.linalg.generators import DenseGenerator, Generator, SparseGenerator
from torchrom.linalg.gram import Gram
from torchrom.linalg.krylov import outer_eigenvalues
from torchrom.linalg.operators import DENSE_LIMIT, FunctionOperator, Operator, seeded_noise
from torchrom.linalg.symmetry import find_orbits, in_line_waves


@dataclass(frozen=True)
class Dynamics:
    """dz/dt = Gz + f + N(z) in working coordinates, which integrators need not know."""

    frame: Frame
    generator: Generator
    forcing: Tensor | None = None
    nonlinear: Map | None = None

    def remainder(self, z: Tensor) -> Tensor:
        """f + N(z)."""
        if self.nonlinear is None:
            return torch.zeros_like(z) if self.forcing is None else self.forcing.expand_as(z).contiguous()
        return self.nonlinear(z) if self.forcing is None else self.nonlinear(z) + self.forcing

    def rate(self, z: Tensor) -> Tensor:
        """dz/dt."""
        if self.homogeneous:
            return self.generator.apply(z)
        return self.generator.add(self.remainder(z), z, 1.0)

    @property
    def homogeneous(self) -> bool:
        """Whether the rate is Gz alone."""
        return self.forcing is None and self.nonlinear is None

    def for_one_step(self) -> "Dynamics":
        return replace(self, generator=self.generator.for_one_step())


class System(CachingModule):
    """S da/dt = Aa + f + N(a), for states of shape `(..., *state_shape)`."""

    state_shape: tuple[int, ...]
    forcing: Tensor | None
    _layout: str
    _linear: Operator
    _like: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_like", torch.empty(0, dtype=torch.float64), persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        return self._like.device

    @property
    def is_linear(self) -> bool:
        """Whether the rate is Aa + f alone."""
        raise NotImplementedError

    @property
    def _gram(self) -> Gram:
        return Gram(self._linear.size)

    @property
    def _volume(self) -> float:
        """The factor that turns aᵀSa into an integral over the domain."""
        raise NotImplementedError

    def _nonlinear_in(self, frame: Frame) -> Map | None:
        raise NotImplementedError

    @property
    def operator(self) -> Tensor:
        """The matrix A of the linear part, as a sparse CSR tensor on flattened states."""
        return self._linear.to_sparse()

    @property
    def nnz(self) -> int | None:
        """The number of nonzero entries of `operator`, or None if it is a function."""
        return self._linear.nnz

    def _flat(self, state: Tensor) -> tuple[Tensor, tuple[int, ...]]:
        batch = trailing_shape("a state", state, self.state_shape, self._layout)
        return state.to(self._like).reshape(-1, self._linear.size).contiguous(), batch

    def rate(self, state: Tensor) -> Tensor:
        """The time derivative of states."""
        dynamics = self._dynamics(dense=False)
        change = dynamics.rate(dynamics.frame.enter(self._flat(state)[0]))
        return dynamics.frame.leave(change).reshape(state.shape)

    def _inner(self, first: Tensor, second: Tensor) -> Tensor:
        flat, batch = self._flat(first)
        return self._volume * (self._gram.times(flat) * self._flat(second)[0]).sum(1).reshape(batch)

    def energy(self, state: Tensor) -> Tensor:
        """½∫u² of the fields that the states stand for."""
        return self._inner(state, state) / 2

    def energy_rate(self, state: Tensor) -> Tensor:
        """The instantaneous rate of change of the energy, free of time-stepping error."""
        return self._inner(state, self.rate(state))

    @property
    def _has_waves(self) -> bool:
        return isinstance(self._linear, BlockCirculant) and self._gram.circulant

    @property
    def _orbits(self) -> Tensor | None:
        """The lines of tiles along which a small model does not change, if there are any."""
        operator = self._linear
        if not isinstance(operator, BlockSparse) or operator.size <= 256 or self._needs_gradients():
            return None
        return self._cached("orbits", lambda: find_orbits(operator, self._gram))

    @property
    def _can_be_dense(self) -> bool:
        # A function may have parameters of its own, which a matrix made from it would freeze.
        if self._has_waves or isinstance(self._linear, FunctionOperator) or not self._gram.has_frame:
            return self._has_waves
        size = self._linear.size
        if DENSE_LIMIT < size <= 4 * DENSE_LIMIT and (orbits := self._orbits) is not None:
            return size**2 / len(orbits) <= DENSE_LIMIT**2  # No more memory than one block at the limit.
        return size <= DENSE_LIMIT

    @property
    def _has_linear_closure(self) -> bool:
        return False

    @property
    def _is_bare(self) -> bool:
        """Whether the linear part is the operator alone."""
        return self._gram.matrix is None and not self._has_linear_closure

    def _dynamics(self, dense: bool) -> Dynamics:
        """The equation with dense matrices if asked and small enough, or else with the sparse ones."""
        dense = self._has_waves or (dense and self._can_be_dense)
        return self._cached(f"dynamics {dense}", lambda: self._build_dynamics(dense))

    def _build_dynamics(self, dense: bool) -> Dynamics:
        generator: Generator
        if dense:
            frame, matrices = self._dense_form()
            generator = DenseGenerator(matrices, self.spectral_radius)
        else:
            frame = self._gram.plain()
            generator = SparseGenerator(self._linear, self._gram, self.spectral_radius)
        forcing = None if self.forcing is None else frame.reduce(self.forcing.reshape(1, -1))
        return Dynamics(frame, generator, forcing, self._nonlinear_in(frame))

    def _dense_form(self, *, by_lines: bool = True) -> tuple[Frame, Tensor]:
        operator = self._linear
        if isinstance(operator, BlockCirculant) and self._has_waves:
            frame, matrices = self._gram.in_waves(operator)
        elif isinstance(operator, BlockSparse) and by_lines and (orbits := self._orbits) is not None:
            frame, matrices = in_line_waves(operator, self._gram, orbits)
        else:
            frame, matrices = self._gram.in_one_block(operator, self._like)
        # Weak directions magnify round-off, which must not cost a conservative model its skew-symmetry.
        if isinstance(operator, BlockSparse | BlockCirculant) and not self._needs_gradients():
            # In float32, weak damping could not be told from round-off.
            skew = self.dtype == torch.float64 and operator.is_skew()
            matrices = (matrices - matrices.mH) / 2 if skew else matrices
        return frame, matrices

    @torch.no_grad()
    def eigenvalues(self) -> Tensor:
        """All eigenvalues of the linear part S⁻¹A, largest first. Dropped directions count as zero.

        The closure of a linear model counts too, if it is linear.
        """
        size = self._linear.size
        if self._has_linear_closure and size > DENSE_LIMIT:
            raise InputError(
                f"With a closure, the spectrum of {size} unknowns is out of reach. Use spectral_radius()."
            )
        if isinstance(self._linear, BlockCirculant) and self._has_waves:
            half = torch.linalg.eigvals(self._dense_form()[1]).unflatten(0, (*self._linear.lattice[:-1], -1))
            mirrored = half[..., 1 : (self._linear.lattice[-1] + 1) // 2, :].conj()
            values = torch.cat([half.flatten(), mirrored.flatten()])
        elif self._gram.has_frame:
            require_memory(40 * size**2, f"The spectrum of {size} unknowns", "Use spectral_radius().")
            values = torch.linalg.eigvals(self._dense_form(by_lines=False)[1][0])
        else:
            raise InputError(f"The spectrum of {size} unknowns is out of reach. Use spectral_radius().")
        return values[values.abs().argsort(descending=True)]

    @torch.no_grad()
    def spectral_radius(self, state: Tensor | None = None) -> float:
        """The largest eigenvalue, in size, of the linear part, or of the whole Jacobian at `state`."""
        return self._outer_eigenvalues(state).abs().max().item()

    @torch.no_grad()
    def _outer_eigenvalues(self, state: Tensor | None = None, steps: int = 100) -> Tensor:
        if state is not None and not self.is_linear:
            return self._jacobian_eigenvalues(state, lambda dynamics: dynamics.rate, min(steps, 40))

        def estimate() -> Tensor:
            waves = self._has_waves and not self._has_linear_closure
            if waves or (self._linear.size <= 128 and self._gram.has_frame):
                return self.eigenvalues().cpu()
            dynamics = replace(self._dynamics(dense=False), forcing=None)
            apply = dynamics.rate if self._has_linear_closure else dynamics.generator.apply
            return self._ritz_values(lambda x: dynamics.frame.leave(apply(dynamics.frame.enter(x))), steps)

        return self._cached(f"eigenvalues {steps}", estimate)

    def _ritz_values(self, apply: Map, steps: int) -> Tensor:
        size, gram = self._linear.size, self._gram
        start = gram.solve(gram.times(seeded_noise((1, size), self._like)))
        return outer_eigenvalues(apply, start, min(steps, max(20, 2**25 // size)), gram.times)

    @torch.no_grad()
    def _jacobian_eigenvalues(self, state: Tensor, part: Callable[[Dynamics], Map], steps: int) -> Tensor:
        """Outer eigenvalues of a part of the rate, linearized at the most energetic of the states."""
        dynamics, flat = self._dynamics(dense=False), self._flat(state)[0]
        energies = (self._gram.times(flat) * flat).sum(1)
        frame, rate = dynamics.frame, part(dynamics)
        point = frame.enter(flat[energies.argmax()][None])
        # Central differences are exact for quadratic terms, whatever the increment.
        increment = torch.finfo(self.dtype).eps ** (1 / 3) * (math.sqrt(max(energies.max().item(), 0)) or 1)

        def apply(x: Tensor) -> Tensor:
            shift = increment * frame.enter(x)
            return frame.leave(rate(point + shift) - rate(point - shift)) / (2 * increment)

        return self._ritz_values(apply, steps)
