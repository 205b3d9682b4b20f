"""Taking a part of the data: a box, a level, every n-th point, and some of the steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from torchrom._checks import finite_number, per_axis, whole_number
from torchrom.data.readers._contents import Variable
from torchrom.data.readers._names import SPACE
from torchrom.errors import InputError


def box_per_axis(box: Any, ndim: int) -> list[tuple[float, float] | None]:
    """The limits along each axis. They are equal for a plane, and None for the whole axis."""
    if box is None:
        return [None] * ndim
    entries = [box] if ndim == 1 and isinstance(box, Sequence) and len(box) == 2 else box
    if not isinstance(entries, Sequence) or len(entries) != ndim:
        raise InputError(
            f"data.box has one entry for each of the {ndim} space axes, but got {box!r}. An entry is "
            "[LOWER,UPPER], null for the whole axis, or one coordinate for the nearest plane."
        )
    limits: list[tuple[float, float] | None] = []
    for entry in entries:
        pair = entry if isinstance(entry, Sequence) and len(entry) == 2 else (entry, entry)
        ends = [] if entry is None else [finite_number("Each limit in data.box", end) for end in pair]
        limits.append((min(ends), max(ends)) if ends else None)
    return limits


def step_slice(steps: Any, every: Any) -> slice:
    pair = (None, None) if steps is None else steps
    if not (isinstance(pair, Sequence) and len(pair) == 2 and all(_is_index(end) for end in pair)):
        raise InputError(
            f"data.steps is [START,STOP], counting from 0 and without STOP, but got {steps!r}. Either may be "
            "null, or negative to count from the end."
        )
    return slice(pair[0], pair[1], None if every is None else whole_number("data.every", every))


def _is_index(value: Any) -> bool:
    return value is None or (isinstance(value, Integral) and not isinstance(value, bool))


def chosen_steps(count: int, wanted: slice, notes: list[str]) -> range:
    chosen = range(count)[wanted]
    if not chosen:
        raise InputError(f"data.steps selects none of the {count} steps. Give [START,STOP], counting from 0.")
    if len(chosen) < count:
        notes.append(f"{len(chosen)} of {count} steps are taken, from {chosen[0]} to {chosen[-1]}.")
    return chosen


@dataclass(frozen=True)
class Window:
    """The stored points that are kept along each space axis that is not kept whole."""

    parts: dict[str, range]
    sizes: dict[str, int]

    @classmethod
    def of(cls, model: Variable, box: Any, level: Any, stride: Any, notes: list[str]) -> "Window":
        sizes = {role: model.size(role) for role in SPACE if model.size(role) > 1}
        strides = per_axis("data.stride", 1 if stride is None else stride, len(sizes))
        parts = {}
        for (role, size), limits, step in zip(
            sizes.items(), box_per_axis(box, len(sizes)), strides, strict=True
        ):
            values = _coordinates(model, role)
            part = range(size) if limits is None else _inside(values, limits, role)
            if level is not None and role == max(sizes):
                if not _is_index(level) or not -size <= level < size:
                    raise InputError(
                        f"data.level counts the {size} stored planes along {role} from 0, but got {level!r}."
                    )
                part = range(level % size, level % size + 1)
            part = part[:: whole_number("data.stride", step)]
            if len(part) < size:
                parts[role] = part
                ends = sorted({values[part[0]], values[part[-1]]})
                place = " to ".join(f"{end:.6g}" for end in ends)
                notes.append(f"{len(part)} of {size} points are taken along {role}, at {place}.")
        if all(len(parts.get(role, range(2))) == 1 for role in sizes):
            raise InputError("data.box, data.level and data.stride leave a single point. Take a larger part.")
        return cls(parts, sizes)

    def __call__(self, variable: Variable) -> Variable:
        parts, axes = {}, list(variable.axes)
        for position, axis in enumerate(variable.axes):
            if part := self.parts.get(axis.role):
                whole = part.start == 0 and part[-1] + part.step >= self.sizes[axis.role]
                parts[position] = part
                axes[position] = replace(
                    axis,
                    name=axis.name if axis.values is not None else "the cell numbers",
                    values=_coordinates(variable, axis.role),
                    periodic=axis.periodic if whole else None,
                )
        return replace(variable, axes=tuple(axes)).sliced(parts) if parts else variable

    def check_period(self, role: str, kept: int | None) -> None:
        """If the axis is periodic, with `kept` points, the gap across its seam must be like the others."""
        part, size = self.parts.get(role), self.sizes[role]
        if (
            part
            and kept
            and part[-1] - part[0] + 2 * part.step > size
            and kept * part.step not in (size, size - 1)
        ):
            raise InputError(
                f"data.stride={part.step} does not divide the {size} points of the periodic axis {role}. "
                "Choose one that does."
            )


def _coordinates(variable: Variable, role: str) -> np.ndarray:
    values = getattr(variable.axis(role), "values", None)
    return np.arange(variable.size(role)) + 0.5 if values is None else values


def _inside(stored: np.ndarray, limits: tuple[float, float], role: str) -> range:
    values, (lower, upper) = stored.astype(float), limits
    cells = abs(np.gradient(values))
    if lower == upper:
        nearest = abs(values - lower).argmin()
        found = np.array([nearest] if abs(values[nearest] - lower) <= cells[nearest] else [], int)
    else:
        found = np.flatnonzero((values >= lower - 1e-3 * cells) & (values <= upper + 1e-3 * cells))
    if not len(found):
        raise InputError(
            f"data.box holds no point along {role}, which runs from {values.min():g} to {values.max():g}. "
            "Give limits in the file's coordinates."
        )
    return range(found[0], found[-1] + 1)
