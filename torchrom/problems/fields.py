"""Fields that a user gives as numbers, arrays, functions or formulas."""

import ast
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrom._checks import as_tensor
from torchrom.errors import InputError
from torchrom.grid import Grid

#: An array, a number, a function of the coordinates (x, y, z), or a formula such as "exp(-x**2)".
FieldLike = Any

_NAMES = "sin cos tan sinh cosh tanh exp log sqrt abs sign"
_FUNCTIONS = {name: getattr(torch, name) for name in _NAMES.split()}
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def evaluate(value: FieldLike, points: Sequence[Tensor]) -> Tensor:
    """`value` at the points, in float64. Sequences of formulas or functions are stacked."""
    if callable(value):
        value = value(*points)
    if isinstance(value, str):
        value = _formula(value, points)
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


def _formula(text: str, points: Sequence[Tensor]) -> Tensor:
    """Evaluate arithmetic on the coordinates by walking its syntax tree, so that no code is run."""
    names = dict(zip("xyz", points, strict=False), pi=torch.tensor(torch.pi, dtype=torch.float64))

    def value(node: ast.expr) -> Tensor:
        match node:
            case ast.Constant(value=int() | float() as number):
                return torch.tensor(number, dtype=torch.float64)
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
        raise SyntaxError(f"{ast.unparse(node)!r} is not understood")

    try:
        return value(ast.parse(text.strip(), mode="eval").body)
    except SyntaxError as error:
        raise InputError(
            f"Cannot read the formula {text!r}: {error.msg}. Use numbers, {', '.join(names)}, "
            f"+ - * / ** and the functions {_NAMES}."
        ) from None
