"""Fields that were flattened into one axis, perhaps with their channels stacked."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from torchrom.data.readers._contents import Axis, Variable
from torchrom.data.readers._names import SPACE, override
from torchrom.errors import InputError

# Values put in the wrong order jump between neighbours. This much more roughness is taken as proof.
_ROUGHER = 2.0


def flat_position(variable: Variable, shape: tuple[int, ...], taken: list[int]) -> int | None:
    """The only axis that can hold fields of this shape, or None if several can."""
    points = math.prod(shape)
    free = [p for p, axis in enumerate(variable.axes) if axis.role in ("", *SPACE) and p not in taken]
    fitting = [position for position in free if variable.shape[position] % points == 0]
    if not fitting:
        raise InputError(
            f"{override('data.shape', shape)} has {points} points, but no axis of {variable} has that length "
            "or a multiple of it. Give the sizes of the flattened field."
        )
    return fitting[0] if len(fitting) == 1 else None


def unflatten(
    variable: Variable, shape: tuple[int, ...], order: str | None, usual_order: str, notes: list[str]
) -> Variable:
    """Replace the variable's one space axis by the axes of `shape`."""
    given = override("data.shape", shape)
    spatial = [p for p, axis in enumerate(variable.axes) if set(axis.role) & set(SPACE)]
    spatial = [position for position in spatial if variable.shape[position] > 1]
    if len(spatial) != 1:
        raise InputError(
            f"{given} describes one flattened axis, but {variable} has {len(spatial)} space axes. "
            "Mark only the flattened axis with x in data.axes, or leave data.shape out."
        )
    position = spatial[0]
    flat, size = variable.axes[position], variable.shape[position]
    letters = list(flat.role if len(flat.role) > 1 else SPACE[: len(shape)])
    if len(letters) != len(shape):
        raise InputError(f"{given} has more than three sizes. Name each in data.axes, with c for channels.")
    stacked, rest = divmod(size, math.prod(shape))
    if rest or (stacked > 1 and ("c" in letters or variable.size("c") > 1)):
        raise InputError(
            f"{given} has {math.prod(shape)} points, but the flattened axis of {variable} has {size}. "
            "Check data.shape and data.axes."
        )
    if stacked > 1:
        notes.append(
            f"The axis of {size} values is {stacked} channels of {size // stacked}, one after another."
        )
    if len(shape) > 1:
        if doubt := _doubt(variable, position, shape, order or usual_order):
            if order is None:
                other = "F" if usual_order == "C" else "C"
                raise InputError(f"{doubt} Set data.order={other}, or data.order={usual_order} to insist.")
            notes.append(f"{doubt} Check data.order.")
        source = "" if order else ", as is usual for the format; data.order overrides this"
        notes.append(f"Fields are unflattened to {shape} in {order or usual_order} order{source}.")

    axes = (Axis("c" if stacked > 1 else ""), *map(Axis, letters))
    if len(shape) == 1 and flat.values is not None:
        axes = (axes[0], replace(flat, values=flat.values[: shape[0]]))
    function = partial(_in_c_order, shape, order or usual_order)
    return variable.spliced(range(position, position + 1), axes, (stacked, *shape), function)


def _in_c_order(shape: tuple[int, ...], order: str, values: np.ndarray) -> np.ndarray:
    if order == "C":
        return values
    values = values.reshape(-1, *shape[::-1], values.shape[1])
    return values.transpose(0, *range(len(shape), 0, -1), -1)


def _doubt(variable: Variable, position: int, shape: tuple[int, ...], usual: str) -> str:
    """A sentence if the `usual` order scrambles a field that the other order makes smooth."""
    key = [slice(size // 2, size // 2 + 1) for size in variable.shape]
    key[position] = slice(math.prod(shape))
    values = np.real(variable.read(tuple(key))).astype(float).ravel()
    values[~np.isfinite(values)] = np.nan
    roughness = {
        order: sum(np.nansum(abs(np.diff(field, axis=axis))) for axis in range(len(shape)))
        for order, field in (("C", values.reshape(shape)), ("F", values.reshape(shape, order="F")))
    }
    other = "F" if usual == "C" else "C"
    if not roughness[usual] > _ROUGHER * roughness[other]:
        return ""
    return (
        f"{variable} looks scrambled when it is unflattened to {shape} in {usual} order, and smooth in "
        f"{other} order."
    )
