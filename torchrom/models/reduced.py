"""The reduced model: a basis, the projected equation, and how to step it."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor, nn

from torchrom._checks import positive_number
from torchrom.bases.base import Basis
from torchrom.bases.resampling import Resampling
from torchrom.errors import InputError
from torchrom.integrators.base import Integrator, Progress, Step, Times
from torchrom.integrators.system import Dynamics, System
from torchrom.linalg.caching import Map
from torchrom.linalg.frames import Frame
from torchrom.linalg.gram import Gram
from torchrom.linalg.operators import DENSE_LIMIT, Operator
from torchrom.linalg.sparse import SparseMatrix
from torchrom.models.terms import Term


class ReducedModel(System):
    """S da/dt = Aa + f + N(a), plus a closure. `galerkin`, `coarse_model` and `load` make one.

    Its states are the coefficients of `basis`. `integrator` and `dt` may be changed at any time.
    """

    _layout = "(..., *tiles, mode); basis.encode turns fields into these"

    def __init__(
        self,
        basis: Basis,
        linear: Operator,
        forcing: Tensor | None,
        term: Term | None,
        integrator: Integrator,
        dt: Step,
        closure: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(integrator, Integrator):
            raise InputError(
                f"integrator must be an Integrator such as torchrom.RK4(), but got {integrator!r}."
            )
        self.basis, self.state_shape = basis, basis.coefficient_shape
        self._linear, self._term, self.closure = linear, term, closure
        self.register_buffer("forcing", forcing)
        self.integrator = integrator
        self.dt: Step = "auto" if dt == "auto" else positive_number("dt", dt)
        self.to(basis._like)

    @property
    def dof(self) -> int:
        """The number of unknowns, r."""
        return self.basis.dof

    @property
    def is_linear(self) -> bool:
        return self._term is None and (self.closure is None or getattr(self.closure, "linear", False) is True)

    @property
    def _has_linear_closure(self) -> bool:
        return self.closure is not None and self.is_linear

    @property
    def _folds_closure(self) -> bool:
        """Whether the closure becomes part of the model's dense matrix."""
        return self._has_linear_closure and self.basis.size <= DENSE_LIMIT

    @property
    def _has_waves(self) -> bool:
        return super()._has_waves and not self._folds_closure

    @property
    def _orbits(self) -> Tensor | None:
        return None if self._folds_closure else super()._orbits

    def _dense_form(self, *, by_lines: bool = True) -> tuple[Frame, Tensor]:
        frame, matrices = super()._dense_form(by_lines=by_lines)
        if self._folds_closure and (closure := self._nonlinear_in(frame)):
            matrices = matrices + closure(torch.eye(self.basis.size).to(matrices)[None]).mT
        return frame, matrices

    def _build_dynamics(self, dense: bool) -> Dynamics:
        dynamics = super()._build_dynamics(dense)
        return replace(dynamics, nonlinear=None) if dense and self._folds_closure else dynamics

    @property
    def mass(self) -> Tensor:
        """The Gram matrix S, as a sparse CSR tensor on flattened coefficients."""
        if self._gram.matrix is not None:
            return self._gram.matrix.to_sparse()
        index = torch.arange(self.basis.size + 1, device=self.device)
        return SparseMatrix(index, index[:-1], self._like.new_ones(self.basis.size)).to_sparse()

    @property
    def _gram(self) -> Gram:
        if (self.basis._like.dtype, self.basis._like.device) != (self.dtype, self.device):
            raise InputError(
                "This model shares its basis with one that was moved or cast. Call .to(...) on this one too, "
                "or copy.deepcopy a model before you move or cast it."
            )
        return self.basis._gram

    @property
    def _volume(self) -> float:
        return self.basis._volume

    def _sources(self) -> Iterator[Tensor]:
        if self.closure is not None and self._has_linear_closure:
            yield from chain(self.closure.parameters(), self.closure.buffers())
        yield from self.buffers(recurse=False)
        for part in (self.basis, self._linear, self._term):
            yield from part.buffers() if part else ()

    def _stamp(self, key: Hashable) -> Hashable:
        return super()._stamp(key), id(self.closure)

    def _nonlinear_in(self, frame: Frame) -> Map | None:
        term = None if self._term is None else self._term.bind(self.basis, frame)
        if (closure := self.closure) is None:
            return term

        def closed(z: Tensor) -> Tensor:
            balanced = frame.to_balanced(z).reshape(-1, *self.state_shape)
            if (correction := closure(balanced)).shape != balanced.shape:
                raise InputError(
                    f"A closure must return the shape of its input, {tuple(balanced.shape)}, "
                    f"but {type(closure).__name__} returned {tuple(correction.shape)}."
                )
            change = frame.from_balanced(correction.flatten(1).contiguous())
            return change if term is None else change + term(z)

        return closed

    def with_closure(self, closure: nn.Module | None) -> "ReducedModel":
        """This model with `closure` added to its rate, or with none. The two share everything else.

        The closure maps `(batch, *tiles, mode)` to the same shape. It works on the orthonormal coefficients
        S^½ a, which are well scaled and whose squares sum to the energy; for G-POD and L-POD they are a.
        If it has a method `attach(model)`, that is called first, and may return a closure to use in its
        place. If it sets `linear = True`, a small linear model merges it into its own matrix, which makes
        long rollouts and their gradients far cheaper.
        """
        if closure is not None:
            if not isinstance(closure, nn.Module):
                raise InputError(f"A closure must be an nn.Module, but got {closure!r}. Wrap it in one.")
            if isinstance(self.basis, Resampling):
                raise InputError(
                    "A closure needs tiles and modes, which a coarse model lacks. Use a POD basis."
                )
            self.orthonormal(self._like.new_zeros(self.state_shape))  # Fails now if it would fail later.
            if callable(attach := getattr(closure.to(self._like), "attach", None)):
                closure = attach(self) or closure
        return ReducedModel(
            self.basis, self._linear, self.forcing, self._term, self.integrator, self.dt, closure
        )

    def orthonormal(self, coefficients: Tensor) -> Tensor:
        """S^½ a: the coefficients as a closure sees them."""
        return self._gram.plain().to_balanced(self._flat(coefficients)[0]).reshape(coefficients.shape)

    def rollout(self, coefficients: Tensor, times: Times, progress: Progress | None = None) -> Tensor:
        """The coefficients at `times` after the given ones: `(..., time, *tiles, mode)`."""
        return self.integrator(self, coefficients, times, self.dt, progress)

    def predict(self, fields: Tensor, times: Times, progress: Progress | None = None) -> Tensor:
        """The fields at `times` after the given ones: `(..., time, channel, *space)`."""
        return self.basis.decode(self.rollout(self.basis.encode(fields), times, progress))

    def forward(self, fields: Tensor, times: Times) -> Tensor:
        return self.predict(fields, times)

    def prepare(self, times: Times) -> "ReducedModel":
        """Spend more on set-up now, so that each later rollout to such `times` is as fast as it can be."""
        if self.is_linear or self.dt != "auto":
            dt = self.integrator.auto_step(self, times) if self.dt == "auto" else self.dt
            self.integrator._prepare(self, times, dt)
        return self
