"""A semi-discrete equation on a grid: the full-order model."""

import math
from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchrom._checks import require_memory, whole_number
from torchrom.data.snapshots import Snapshots
from torchrom.errors import InputError
from torchrom.grid import Grid
from torchrom.integrators.base import Integrator, Progress, Step, Times
from torchrom.integrators.explicit import RK4
from torchrom.integrators.system import System
from torchrom.linalg.caching import Map, fingerprint
from torchrom.linalg.frames import Frame
from torchrom.linalg.operators import FunctionOperator, Operator, seeded_noise
from torchrom.linalg.sparse import SparseMatrix
from torchrom.problems.fields import FieldLike, as_field


class Problem(System):
    """du/dt = Lu + N(u) + f, for fields `(..., channel, *space)`.

    Args:
        grid: The grid.
        operator: L. A SciPy or torch sparse matrix or a dense one, on fields flattened in C order with the
            channel first; or a linear torch function of a batch of fields `(batch, channel, *space)`.
        nonlinear: N, a torch function or module of a batch of fields.
        forcing: f. Like `initial_condition`, it is an array, a function of the coordinates or a formula.
        initial_condition: The field that `solve` starts from by default.
        channels: The number of fields that the equation couples.
    """

    initial_condition: Tensor | None
    _layout = "(..., channel, *space)"

    def __init__(
        self,
        grid: Grid,
        operator: Any,
        *,
        nonlinear: Callable[[Tensor], Tensor] | None = None,
        forcing: FieldLike = None,
        initial_condition: FieldLike = None,
        channels: int = 1,
    ) -> None:
        super().__init__()
        self.grid, self.channels = grid, whole_number("channels", channels)
        self.state_shape = (channels, *grid.shape)
        self._linear = _as_operator(operator, self.state_shape)
        self.nonlinear = nonlinear
        for name, value in (("forcing", forcing), ("initial_condition", initial_condition)):
            field = None if value is None else as_field(name.replace("_", " "), value, grid, channels)
            self.register_buffer(name, field)
        self.to(next(self.parameters(), self._like).device, torch.float64)  # A user's modules come along.

    @property
    def is_linear(self) -> bool:
        return self.nonlinear is None

    @property
    def _volume(self) -> float:
        return self.grid.cell_volume

    def _stamp(self, key: Hashable) -> Hashable:
        return super()._stamp(key), id(self.nonlinear), tuple(map(fingerprint, self._linear.parameters()))

    def _nonlinear_in(self, frame: Frame) -> Map | None:
        return None if self.nonlinear is None else on_states(self.nonlinear, self.state_shape, frame)

    def on(self, grid: Grid) -> "Problem":
        """The same equation, discretized on another grid."""
        raise InputError(
            "This problem is given on one grid only, so it has no coarse model. Use a POD basis, or "
            "subclass Problem and define on(grid)."
        )

    def varied_initial_condition(self, seed: int) -> Tensor:
        """Another start, for more training data: the usual one, moved along the periodic axes."""
        if self.initial_condition is None or not any(self.grid.periodic):
            raise InputError(
                "Further trajectories need an initial condition and a periodic axis to move it on."
            )
        generator = torch.Generator().manual_seed(seed)
        shifts = [int(torch.randint(n, (), generator=generator)) for n in self.grid.shape]
        moves = [shift * periodic for shift, periodic in zip(shifts, self.grid.periodic, strict=True)]
        return self.initial_condition.roll(moves, tuple(range(1, self.grid.ndim + 1)))

    def solve(
        self,
        times: Times,
        initial_condition: Tensor | None = None,
        *,
        dt: Step = "auto",
        integrator: Integrator | None = None,
        progress: Progress | None = None,
    ) -> Snapshots:
        """Snapshots at `times`, by RK4 by default. A batch of starts gives several trajectories."""
        start = self.initial_condition if initial_condition is None else initial_condition
        if start is None:
            raise InputError("This problem has no initial condition. Pass one to solve().")
        fields = (integrator or RK4())(self, start, times, dt, progress)
        trajectories = fields.reshape(-1, len(times), *self.state_shape)
        return Snapshots(trajectories, self.grid, times, dtype=self.dtype)


def on_states(function: Map, shape: tuple[int, ...], frame: Frame) -> Map:
    """A function of fields, as one of the working states of a model whose unknowns are those fields."""
    return lambda z: frame.reduce(checked_call(function, frame.leave(z).view(-1, *shape)).flatten(1))


def checked_call(function: Map, fields: Tensor) -> Tensor:
    result = function(fields)
    if not isinstance(result, Tensor) or result.shape != fields.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise InputError(
            f"A term of the equation must return a tensor shaped like its input {tuple(fields.shape)}, "
            f"but returned {got}. Write it with torch operations on the last axes."
        )
    return result


def check_grid_fits(grid: Grid, values_per_point: int) -> None:
    require_memory(
        8 * values_per_point * grid.size, f"A grid of shape {list(grid.shape)}", "Take fewer points."
    )


def _as_operator(operator: Any, shape: tuple[int, ...]) -> Operator:
    size = math.prod(shape)
    if isinstance(operator, Operator):
        return operator
    if hasattr(operator, "matvec"):
        raise InputError(
            "A SciPy LinearOperator cannot be differentiated. Give a matrix or a torch function."
        )
    if callable(operator):
        _check_linear(operator, shape)
        return FunctionOperator(operator, shape)
    if hasattr(operator, "tocoo"):
        entries = operator.tocoo()
        found, parts = entries.shape, (entries.row, entries.col, entries.data)
        rows, columns, values = (torch.tensor(part) for part in parts)
    else:
        matrix = torch.as_tensor(operator, dtype=torch.float64 if isinstance(operator, list) else None)
        found, entries = matrix.shape, matrix.to_sparse_coo().coalesce()
        rows, columns, values = entries.indices()[0], entries.indices()[-1], entries.values()
    if tuple(found) != (size, size):
        raise InputError(
            f"The operator is {' × '.join(map(str, found))}, but a field of shape {shape} has {size} values. "
            "Check the grid's shape and the number of channels."
        )
    if values.is_complex() or not values.isfinite().all():
        raise InputError("The operator must be real and finite. Write a complex equation with two channels.")
    return SparseMatrix.from_entries(rows.cpu(), columns.cpu(), values.to("cpu", torch.float64), size)


@torch.no_grad()
def _check_linear(function: Map, shape: tuple[int, ...]) -> None:
    own = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else ()
    like = next((t for t in own if t.is_floating_point()), torch.empty(0, dtype=torch.float64))
    first, second = seeded_noise((2, *shape), like)
    a, b, mixed = checked_call(function, torch.stack([first, second, first - 2 * second]))
    if not (mixed - (a - 2 * b)).norm() <= 1e-5 * (a.norm() + b.norm()):
        raise InputError(
            "The operator is not linear. Pass its constant part as forcing= and the rest as nonlinear=."
        )
