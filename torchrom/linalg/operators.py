"""The interface of square linear operators, and the operator given by a function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrom.errors import InputError
from torchrom.linalg.caching import CachingModule, Map

#: Up to this size, dense n × n matrices are formed where they save time.
DENSE_LIMIT = 2048

#: `(base, x, alpha) ↦ base + alpha·Ax`
Kernel = Callable[[Tensor, Tensor, float], Tensor]


class Operator(CachingModule):
    """A real `size` × `size` matrix A that acts on batches of vectors, `(batch, size)`."""

    size: int

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def kernel(self) -> Kernel:
        """A fused multiply-add for inner loops, free of attribute look-ups where that matters."""
        return lambda base, x, alpha: torch.add(base, self.forward(x), alpha=alpha)

    def dense(self, like: Tensor) -> Tensor:
        """The full matrix, with the dtype and device of `like`."""
        return self(torch.eye(self.size, dtype=like.dtype, device=like.device)).T

    def norm_bound(self) -> float:
        """A cheap upper bound of the spectral radius, or infinity."""
        return float("inf")

    def to_sparse(self) -> Tensor:
        """The matrix as a torch CSR tensor."""
        raise InputError("This operator is a function and has no stored entries. Give it as a matrix.")

    @property
    def nnz(self) -> int | None:
        """The number of nonzero entries, if they are stored."""
        return None


class FunctionOperator(Operator):
    """A linear function of batches of fields, `(batch, *shape)`."""

    def __init__(self, function: Map, shape: Sequence[int]) -> None:
        super().__init__()
        self.function = function
        self.shape = tuple(shape)
        self.size = torch.Size(shape).numel()

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x.reshape(-1, *self.shape)).reshape(x.shape)


def seeded_noise(shape: Sequence[int], like: Tensor, seed: int = 0) -> Tensor:
    """Normal noise that is the same on every device and leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=torch.float32).to(like)


def negligible(difference: Tensor, reference: Tensor) -> bool:
    """Whether `difference` is round-off on the scale of `reference`."""
    share = 1e-13 if torch.finfo(reference.dtype).bits == 64 else 5e-6
    return bool(difference.abs().max() <= share * reference.abs().max())


def called_on_its_device(function: Callable[..., Any], *arguments: Tensor) -> Any:
    """Call a user's function, whose own tensors may be on a GPU that nothing but a failure tells of."""
    try:
        return function(*arguments)
    except RuntimeError as error:
        if "device" not in str(error):
            raise
        for number in range(torch.cuda.device_count()):
            with suppress(RuntimeError):
                return function(*(argument.to(f"cuda:{number}") for argument in arguments))
        raise
