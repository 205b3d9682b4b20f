"""An operator that is stored whole."""

from torch import Tensor

from torchrom.linalg import costs
from torchrom.linalg.lattices import multiply
from torchrom.linalg.operators import Operator


class DenseMatrix(Operator):
    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.size = len(matrix)
        self.register_buffer("matrix", matrix.contiguous())

    def forward(self, x: Tensor) -> Tensor:
        return multiply(x[None], self.matrix.T[None])[0]

    def dense(self, like: Tensor) -> Tensor:
        return self.matrix

    def responses(self, numbers: Tensor, like: Tensor) -> Tensor:
        return self.matrix.gather(1, numbers.expand(self.size, -1)).T

    def seconds(self, batch: int) -> float:
        return costs.product(self.size**2, batch)

    @property
    def nnz(self) -> int:
        return int(self.matrix.count_nonzero())
