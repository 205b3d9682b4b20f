"""Fields that a user gives as numbers, arrays, functions or formulas."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrom._checks import as_tensor
from torchrom.errors import InputError
from torchrom.formulas import Formula
from torchrom.grid import Grid
from torchrom.linalg.operators import called_on_its_device

#: An array, a number, a function of the coordinates (x, y, z), or a formula such as "exp(-x**2)".
FieldLike = Any


def evaluate(value: FieldLike, points: Sequence[Tensor]) -> Tensor:
    """`value` at the points, in float64. Sequences of formulas or functions are stacked."""
    if callable(value):
        value = _call(value, points)
    if isinstance(value, str):
        names = dict(zip("xyz", points, strict=False))
        value = Formula(value, names)(names)
    if isinstance(value, Sequence) and any(
        isinstance(part, str | Tensor) or callable(part) for part in value
    ):
        parts = torch.broadcast_tensors(points[0], *(evaluate(part, points) for part in value))
        return torch.stack(parts[1:])
    if getattr(getattr(value, "dtype", None), "kind", "") == "c" or (
        torch.is_tensor(value) and value.is_complex()
    ):
        raise InputError("Fields must be real. Stack the real and imaginary parts as two channels.")
    return as_tensor("A field", value, torch.float64).cpu()


def as_field(name: str, value: FieldLike, grid: Grid, channels: int) -> Tensor:
    """`value` as a field `(channel, *space)`."""
    field, shape = evaluate(value, grid.points()), (channels, *grid.shape)
    if field.shape == (channels * grid.size,):
        field = field.view(shape)
    if field.shape not in ((), grid.shape, shape):
        raise InputError(
            f"The {name} has shape {tuple(field.shape)} ({field.numel()} values), but a field on this grid "
            f"has shape {shape} ({channels * grid.size} values). Give one that fits the grid."
        )
    if not field.isfinite().all():
        raise InputError(f"The {name} holds NaN or inf. Give finite values at every grid point.")
    return field.expand(shape).contiguous()


def _call(function: Any, points: Sequence[Tensor]) -> Any:
    with suppress(TypeError, ValueError):  # Built-in functions may have no signature.
        arguments = list(inspect.signature(function).parameters.values())
        if any(a.name in ("t", "time") and (a.default is a.empty or a is arguments[0]) for a in arguments):
            function = None
    if function is None:
        raise InputError(
            "A field is a function of the coordinates, but this one takes the time. For a source that varies "
            "in time, give its shape as forcing= and the function of t as signal=."
        )
    return called_on_its_device(function, *points)
