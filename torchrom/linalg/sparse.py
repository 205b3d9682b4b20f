"""General sparse matrices: torch CSR for products, SuperLU for solves."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrom.errors import InstabilityError
from torchrom.linalg.caching import Map
from torchrom.linalg.diagonals import diagonal_kernel
from torchrom.linalg.operators import Kernel, Operator

_BY_DIAGONALS_FROM = 2**15


def csr_tensor(offsets: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """A CSR tensor, without torch's notice that the layout is in beta."""
    shape = len(offsets) - 1, width
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(offsets, columns, values, shape, check_invariants=False)


class SparseMatrix(Operator):
    """A matrix in compressed rows. Indices are int32, which halves the time of a product on the CPU."""

    offsets: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, offsets: Tensor, columns: Tensor, values: Tensor) -> None:
        super().__init__()
        self.size = len(offsets) - 1
        self.register_buffer("offsets", offsets.int())
        self.register_buffer("columns", columns.int())
        self.register_buffer("values", values)

    @classmethod
    def from_entries(cls, rows: Tensor, columns: Tensor, values: Tensor, size: int) -> "SparseMatrix":
        """Build the matrix from coordinates. Entries in the same place add up."""
        places, position = torch.unique(rows.long() * size + columns.long(), return_inverse=True)
        summed = values.new_zeros(len(places)).index_add(0, position, values)
        offsets = torch.searchsorted(places, torch.arange(size + 1, device=places.device) * size)
        return cls(offsets, places % size, summed)

    def rows(self) -> Tensor:
        """The row of each stored entry."""
        return torch.repeat_interleave(self.offsets.diff().long())

    def to_sparse(self) -> Tensor:
        return self._cached(
            "csr", lambda: csr_tensor(self.offsets, self.columns, self.values.detach(), self.size)
        )

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        parts = (part.detach().cpu().numpy() for part in (self.values, self.columns, self.offsets))
        return csr_array(tuple(parts), shape=(self.size, self.size))

    @property
    def nnz(self) -> int:
        return int(self.values.count_nonzero())

    def _transposed(self) -> "SparseMatrix":
        return self._cached(
            "transposed", lambda: self.from_entries(self.columns, self.rows(), self.values, self.size)
        )

    def forward(self, x: Tensor) -> Tensor:
        return _Product.apply(x, self.values, self)

    def kernel(self) -> Kernel:
        large = self.size >= _BY_DIAGONALS_FROM and self.values.is_cpu
        if large and (banded := diagonal_kernel(self.rows(), self.columns.long(), self.values, self.size)):
            return banded
        matrix, general = self.to_sparse(), super().kernel()
        constant = not self.values.requires_grad

        def multiply_add(base: Tensor, x: Tensor, alpha: float) -> Tensor:
            if constant and len(x) == 1 and not (x.requires_grad or base.requires_grad):
                return torch.addmv(base[0], matrix, x[0], alpha=alpha)[None]
            return general(base, x, alpha)

        return multiply_add

    def dense(self, like: Tensor) -> Tensor:
        empty = self.values.new_zeros(self.size, self.size)
        return empty.index_put((self.rows(), self.columns.long()), self.values)

    def norm_bound(self) -> float:
        sums = self.values.new_zeros(self.size).index_add(0, self.rows(), self.values.detach().abs())
        return sums.max().item()

    def resolvent(self, shift: complex) -> Map:
        """x ↦ (I − shift·A)⁻¹x, factorized once. torch has no sparse solver, so this runs on the CPU."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        matrix = eye_array(self.size) - shift * self.to_scipy().astype(np.float64)
        try:
            factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError as error:
            raise InstabilityError("The matrix of the implicit step is singular. Change dt.") from error
        return lambda x: _Solve.apply(x, self.values, self, factors, shift)

    def _entry_gradient(self, left: Tensor, right: Tensor) -> Tensor:
        return (left[:, self.rows()] * right[:, self.columns.long()]).sum(0)


class _Product(torch.autograd.Function):
    """torch's own backward pass transposes the matrix at every call, and gives dense entry gradients."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, values: Tensor, owner: SparseMatrix) -> Tensor:
        ctx.owner = owner
        ctx.save_for_backward(x if ctx.needs_input_grad[1] else None)
        matrix = owner.to_sparse()
        return torch.mv(matrix, x[0])[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T.contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x,) = ctx.saved_tensors
        entries = None if x is None else ctx.owner._entry_gradient(gradient, x)
        return ctx.owner._transposed()(gradient.contiguous()), entries, None


def _back_substitute(factors: Any, x: Tensor, transpose: str) -> Tensor:
    wide = x.detach().to("cpu", torch.complex128 if x.is_complex() else torch.float64).resolve_conj()
    return torch.from_numpy(factors.solve(wide.numpy().T, transpose).T).to(x)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, values: Tensor, owner: SparseMatrix, factors: Any, shift: complex
    ) -> Tensor:
        solution = _back_substitute(factors, x, "N")
        ctx.owner, ctx.factors, ctx.shift = owner, factors, shift
        ctx.save_for_backward(solution if ctx.needs_input_grad[1] else None)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (solution,) = ctx.saved_tensors
        adjoint = _back_substitute(ctx.factors, gradient, "H")
        entries = None
        if solution is not None:
            entries = ctx.owner._entry_gradient(adjoint.conj(), ctx.shift * solution).real
        return adjoint, entries, None, None, None
