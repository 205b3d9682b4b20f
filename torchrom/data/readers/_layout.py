"""Giving every stored axis its role and its coordinates, from the user's hints or else from the file."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Variable
from torchrom.data.readers._coordinates import Coordinate, as_coordinate
from torchrom.data.readers._flattened import flat_position, unflatten
from torchrom.data.readers._names import SPACE, override
from torchrom.errors import InputError

_LETTERS = "one letter per stored axis, of s (sample), t (time), c (channel), x, y and z"
_USUAL = (
    "x tx xt xy cx xc txy xyt stx tcx xyz xyc cxy tyx yxt txyz xyzt stxy sxyt tcxy txyc stcxy stxyc stxyz"
)
# An unnamed axis up to this length is as likely to count channels as cells.
_FEW = 4


@dataclass(frozen=True)
class Hints:
    """What the user said about the layout. If `stepwise`, an array may be a single time step."""

    axes: str | None
    shape: tuple[int, ...] | None
    order: str | None
    stepwise: bool = False


@dataclass
class Labelled:
    """A variable whose axes have roles. `outer` is the letter given to the series that it is a member of."""

    variable: Variable
    outer: str
    notes: list[str]


def label(variable: Variable, contents: Contents, found: dict[str, Coordinate], hints: Hints) -> Labelled:
    notes: list[str] = []
    if hints.axes is None and variable.doubt:
        raise InputError(variable.doubt)
    if hints.axes is not None:
        outer, letters = _given_letters(variable, hints, hints.axes)
    else:
        outer, letters = "", _inferred_letters(variable, contents, found, hints, notes)
    axes = [replace(axis, role=role) for axis, role in zip(variable.axes, letters, strict=True)]
    variable = replace(variable, axes=tuple(axes))
    if hints.shape is not None:
        before = variable
        variable = unflatten(variable, hints.shape, hints.order, contents.order, notes)
        found = _unflattened_coordinates(before, variable, found, hints.order or contents.order)
    if not any(variable.size(role) > 1 for role in SPACE):
        raise InputError(
            f"{variable} has no space axis with more than one point: its axes are "
            f"{''.join(letters) or 'none'}. Snapshots are fields, so set data.axes to {_LETTERS}."
        )
    return Labelled(_with_coordinates(variable, found, notes), outer, notes)


def letters_beside(variable: Variable, fullest: Variable, axes: str) -> str:
    """Of `axes`, which describes the `fullest` channel, the letters that a scalar or a steady field has."""
    own, letters = len(variable.shape), [axis.role for axis in fullest.axes]
    if own >= len(letters) or not all(len(letter) == 1 for letter in letters):
        return axes
    for absent in itertools.combinations([role for role in "cst" if role in letters], len(letters) - own):
        sizes = [size for size, role in zip(fullest.shape, letters, strict=True) if role not in absent]
        if all(abs(size - other) <= 1 for size, other in zip(sizes, variable.shape, strict=True)):
            return "".join(letter for letter in axes if letter not in absent)
    return axes


def _given_letters(variable: Variable, hints: Hints, axes: str) -> tuple[str, list[str]]:
    """The letters of each stored axis. A flattened axis may have several, and a singleton none."""
    readings = [("", axes)]
    if hints.stepwise:
        readings += [(axes[0], axes[1:])] * (axes[0] in "st") + [(axes[-1], axes[:-1])] * (axes[-1] in "st")
    every = range(len(variable.shape))
    long = [position for position in every if variable.shape[position] > 1]
    for (outer, text), positions in itertools.product(readings, (every, long)):
        for groups in _groupings(text, hints.shape):
            if len(groups) == len(positions) and len(set(text)) == len(text):
                letters = dict(zip(positions, groups, strict=True))
                if not (hints.stepwise or {"s", "t"} & set(text)):
                    raise InputError(f"data.axes={axes} has no t. Mark the time axis of {variable} with it.")
                return outer, [letters.get(position, "") for position in every]
    if len(set(axes)) < len(axes):
        raise InputError(f"data.axes={axes} repeats a letter. Give {_LETTERS}.")
    flattened = (
        " If an axis is a flattened field, give its sizes in data.shape." if len(axes) > len(long) else ""
    )
    raise InputError(
        f"data.axes={axes} names {len(axes)} axes, but {variable} has {len(variable.shape)}. "
        f"Give {_LETTERS}.{flattened}"
    )


def _groupings(text: str, shape: tuple[int, ...] | None) -> list[list[str]]:
    groupings = [list(text)]
    if shape is not None and len(shape) > 1:
        for start in range(len(text) - len(shape) + 1):
            head, flat, tail = text[:start], text[start : start + len(shape)], text[start + len(shape) :]
            if not {"s", "t"} & set(flat) and not set(SPACE) & set(head + tail):
                groupings.append([*head, flat, *tail])
    return groupings


def _inferred_letters(
    variable: Variable, contents: Contents, found: dict[str, Coordinate], hints: Hints, notes: list[str]
) -> list[str]:
    shape = variable.shape
    letters = [axis.role for axis in variable.axes]
    spare = {role: item for role, item in found.items() if role not in letters and len(item.values) > 1}

    def undecided(reason: str) -> InputError:
        return InputError(
            f"The axes of {variable.name} {shape} are not settled: {reason}. {contents.listing()} "
            + _advice(variable, letters, spare, hints)
        )

    if hints.shape is not None:
        spare = {role: item for role, item in spare.items() if role == "t"}
        timed = spare["t"].positions(shape) if spare else []
        position = flat_position(variable, hints.shape, timed if len(timed) == 1 else [])
        if position is None:
            raise undecided("more than one axis could be the flattened field")
        letters[position] = "x"
    named = [role for role, size in zip(letters, shape, strict=True) if size > 1 and role not in ("", "c")]
    if len(set(named)) < len(named):
        letters = [""] * len(shape)
        raise undecided("two of them have the same meaning")
    choices = {role: [p for p in item.positions(shape) if not letters[p]] for role, item in spare.items()}
    unplaced = [spare[role] for role in spare if not choices[role] and not (hints.stepwise and role == "t")]
    choices = {role: positions for role, positions in choices.items() if positions}
    ways = [way for way in itertools.product(*choices.values()) if len(set(way)) == len(way)]
    unsure = [role for i, role in enumerate(choices) if len({way[i] for way in ways}) != 1]
    for i, role in enumerate(choices):
        if role not in unsure:
            letters[ways[0][i]] = role
    if unsure:
        same = all(np.array_equal(spare[role].values, spare[unsure[0]].values) for role in unsure)
        if "t" in unsure or not same or len({frozenset(way) for way in ways}) != 1:
            raise undecided("the lengths of the coordinates do not tell them apart")
        for role, position in zip(choices, ways[0], strict=True):
            letters[position] = role
        notes.append(f"{' and '.join(unsure)} are equal, so they are taken in stored order; see data.axes.")

    left = [position for position, size in enumerate(shape) if size > 1 and not letters[position]]
    if not left:
        if not hints.stepwise and variable.rank > 1 and not {"s", "t"} & set(letters) and not spare:
            raise undecided("none of them is marked as time")
        return letters
    for item in unplaced:
        if [len(item.values) - 1] != [shape[position] for position in left]:
            raise undecided(f"{item.name} has {len(item.values)} values, which fits no axis")
    missing = _missing_roles(letters, shape, left, hints.stepwise, contents.space)
    if not missing and variable.rank == 1:
        raise InputError(
            f"{variable} has a single axis, so it is at most one snapshot, which is too few. Save all "
            "snapshots in one array, or give a folder with one file per time step."
        )
    if not missing:
        if any(letters):
            raise undecided(f"no coordinate has length {' or '.join(str(shape[p]) for p in left)}")
        raise undecided("no coordinates say what they are")
    for position, role in zip(left, missing, strict=True):
        letters[position] = role
    notes.append(f"What the file leaves unnamed is taken as {', '.join(missing)}; data.axes overrides this.")
    return letters


def _missing_roles(
    letters: list[str], shape: tuple[int, ...], left: list[int], stepwise: bool, usual: str
) -> str:
    """The roles of the axes that are `left`, if what snapshots must have settles them."""
    has_space = any(role in SPACE and size > 1 for role, size in zip(letters, shape, strict=True))
    if has_space:
        return "t" if len(left) == 1 and "t" not in letters and not stepwise else ""
    free = "".join(role for role in SPACE if role not in letters)
    if len(left) == 1 and (stepwise or "t" in letters):
        return free[:1]
    one_step = stepwise and ("t" not in letters or shape[letters.index("t")] == 1)
    return (
        "".join(role for role in usual if role in free[: len(left)])
        if one_step and len(left) <= len(free) and min(shape[p] for p in left) > _FEW
        else ""
    )


def _advice(variable: Variable, letters: list[str], spare: dict[str, Coordinate], hints: Hints) -> str:
    known = [role for role, size in zip(letters, variable.shape, strict=True) if size > 1]
    fitting = [
        usual for usual in _USUAL.split() if len(usual) == len(known) and (hints.stepwise or "t" in usual)
    ]
    agreeing = [
        usual for usual in fitting if all(role in ("", u) for role, u in zip(known, usual, strict=True))
    ]
    examples = " or ".join(f"data.axes={usual}" for usual in (agreeing or fitting)[:4])
    advice = f"Give {_LETTERS}" + (f", such as {examples}." if examples else ", in data.axes.")
    if hints.shape is not None or len(known) > 2:
        return advice
    sizes = [len(spare[role].values) for role in SPACE if role in spare]
    if not sizes or not any(n % math.prod(sizes) == 0 and n not in sizes for n in variable.shape):
        return advice + (
            " If x is a flattened field, add data.shape=[NX,NY]; if stacked channels, data.shape=[NX]."
        )
    return f"{advice} If x is a flattened field, add {override('data.shape', sizes)}."


def _unflattened_coordinates(
    flat: Variable, variable: Variable, found: dict[str, Coordinate], order: str
) -> dict[str, Coordinate]:
    """Coordinates that list every point were flattened in the same way as the field."""
    sizes = [n for n, axis in zip(variable.shape, variable.axes, strict=True) if axis.role in SPACE]
    result = dict(found)
    for role, item in found.items():
        if role != "t" and len(sizes) > 1 and len(item.values) == math.prod(sizes):
            mesh = item.values.reshape(sizes, order="F" if order == "F" else "C")
            line = as_coordinate(role, item.name, mesh)
            if line is None:
                raise InputError(
                    f"The points {item.name} of {flat} do not form a grid of shape {tuple(sizes)} in {order} "
                    "order. Check data.shape and data.order, or leave them out."
                )
            result[role] = line
    return result


def _with_coordinates(variable: Variable, found: dict[str, Coordinate], notes: list[str]) -> Variable:
    roles = [axis.role for axis in variable.axes]
    axes = []
    for position, (axis, size) in enumerate(zip(variable.axes, variable.shape, strict=True)):
        if axis.values is None and axis.role in ("t", *SPACE):
            # The user may call x what the file calls z.
            renamed = [item for role, item in found.items() if role not in ("t", *roles) and axis.role != "t"]
            renamed = [item for item in renamed if item.positions(variable.shape) == [position]]
            item = found.get(axis.role) or (renamed[0] if len(renamed) == 1 else None)
            if item is not None:
                _check_place(variable, position, item)
                axis = replace(axis, name=item.name, values=item.values, unit=item.unit)
        axes.append(_fitted(axis, size, notes))
    return replace(variable, axes=tuple(axes))


def _check_place(variable: Variable, position: int, item: Coordinate) -> None:
    places = item.positions(variable.shape)
    if places and position not in places and variable.shape[position] != len(item.values) - 1:
        raise InputError(
            f"Axis {position} of {variable} is marked as {item.role}, but the file's coordinate {item.name} "
            f"({len(item.values)} values) runs along axis {places[0]}, counting from 0. Check data.axes and "
            "data.shape."
        )


def _fitted(axis: Axis, size: int, notes: list[str]) -> Axis:
    if axis.values is None or len(axis.values) == size:
        return axis
    counts = f"{axis.name} has {len(axis.values)} values for an axis of {size}"
    if len(axis.values) == size + 1:
        notes.append(f"{counts}, so its last is left out.")
        return replace(axis, values=axis.values[:-1])
    if size > 1:
        notes.append(f"{counts}, so it is not used.")
    return replace(axis, values=None)
