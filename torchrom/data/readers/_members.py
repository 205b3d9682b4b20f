"""One member of a series: the variables of one file or step, labelled and on one lattice."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Variable
from torchrom.data.readers._coordinates import Coordinates
from torchrom.data.readers._lattice import points_position
from torchrom.data.readers._layout import Hints, label, letters_beside
from torchrom.data.readers._names import SPACE
from torchrom.data.readers._placement import RESAMPLE, Placement, coincide
from torchrom.errors import InputError


@dataclass
class Member:
    """One time step, run of steps or set of trajectories. Its variables are the channels."""

    name: str
    variables: list[Variable]
    flags: Variable | None
    time: Axis
    outer: str
    curved: list[str]

    def size(self, role: str) -> int:
        return max(variable.size(role) for variable in self.variables)

    def map(self, view: Callable[[Variable], Variable]) -> "Member":
        return replace(self, variables=list(map(view, self.variables)), flags=self.flags and view(self.flags))


def member_of(
    name: str,
    variables: tuple[Variable, ...],
    contents: Contents,
    coordinates: Coordinates,
    hints: Hints,
    placement: Placement,
    notes: list[str],
) -> Member:
    every = [*variables, *filter(None, [variables[0].flags])]
    labelled: dict[int, Variable] = {}
    times, outer, curved = [], "", []
    # `data.axes` describes the channel with most axes, so that comes first.
    for index in sorted(range(len(every)), key=lambda index: -len(every[index].shape)):
        variable, own_notes = every[index], notes if index < len(variables) else []
        if variable.sparse:
            raise InputError(
                f"{variable} is a sparse matrix, not snapshots. Save snapshots as a dense array."
            )
        stored, found, axes = variable, coordinates.of(variable), hints.axes
        if hints.shape is None and points_position(variable) is None:
            variable = coordinates.with_points(variable, hints.stepwise, placement.resample)
        if (position := points_position(variable)) is not None:
            found = {role: item for role, item in found.items() if role == "t"}
            count = len(variable.axes)
            variable = placement.placed(variable, own_notes)
            lattice = slice(position, position + len(variable.axes) - count + 1)
            axes = axes and _spelled_out(axes, variable.axes[lattice], variable.shape[lattice])
        elif bent := [
            item.name for item in coordinates.curved(variable) if item.rank < variable.rank + hints.stepwise
        ]:
            if all(getattr(variable.axis(role), "values", None) is not None for role in "xy"):
                own_notes.append(
                    f"{' and '.join(bent)} are curved and not used; data.resample would use them."
                )
            else:
                curved = bent
        if axes and labelled:
            axes = letters_beside(variable, next(iter(labelled.values())), axes)
        # Beside other channels, a variable that is described fully may be constant in time.
        described = axes != hints.axes or (axes is None and all(axis.role for axis in variable.axes))
        stepwise = hints.stepwise or (len(every) > 1 and described)
        result = label(variable, contents, found, replace(hints, axes=axes, stepwise=stepwise))
        order = "".join(axis.role for axis in result.variable.axes)
        own_notes += [f"Read {stored}, {stored.dtype.name}, with axes {order}.", *result.notes]
        labelled[index], outer = replace(result.variable, flags=None), outer or result.outer
        time = result.variable.axis("t") or (found["t"].axis() if "t" in found else None)
        times += [time] if time is not None and time.values is not None else []
    time = max(times, key=lambda axis: np.size(axis.values), default=Axis("t"))  # type: ignore[arg-type]
    aligned = placement.aligned([labelled[index] for index in range(len(every))], len(variables))
    flags = aligned.pop() if len(every) > len(variables) else None
    return Member(name, aligned, flags, time, outer, curved)


def _spelled_out(axes: str, lattice: tuple[Axis, ...], shape: tuple[int, ...]) -> str:
    """An x that stands for the list of points becomes the letters of their lattice."""
    letters = "".join(axis.role for axis, size in zip(lattice, shape, strict=True) if size > 1)
    return axes.replace("x", letters) if set(axes) & set(SPACE) == {"x"} and len(letters) > 1 else axes


def check_alike(first: Member, member: Member) -> None:
    model = first.variables[0]
    for variable, twin in zip(member.variables, first.variables, strict=True):
        broadcast = all(variable.axis(r) is None or variable.size(r) == member.size(r) for r in "st")
        offsets = [abs(variable.size(role) - model.size(role)) for role in SPACE]
        if not (broadcast and not any(offsets) and variable.size("c") == twin.size("c")):
            other = model if variable is not model else max(member.variables, key=lambda item: item.nbytes)
            staggered = f" If they are staggered, or lie at nodes and in cells: {RESAMPLE}" * (
                max(offsets) == 1
            )
            raise InputError(
                f"{variable} does not match {other}. All snapshots need the same grid and channels, and all "
                f"channels the same times, so leave out or save again the one that differs.{staggered}"
            )
        for role in SPACE:
            ours, theirs = variable.axis(role), model.axis(role)
            known = ours and theirs and ours.values is not None and theirs.values is not None
            if ours and theirs and known and not coincide(ours, theirs):
                raise InputError(f"{variable} has other {role} coordinates than {model}. {RESAMPLE}")
        if [axis.labels for axis in variable.axes if axis.labels] != [
            a.labels for a in twin.axes if a.labels
        ]:
            raise InputError(
                f"{variable} has other columns than {twin}, or has them in another order. Name those to "
                "read in data.variable."
            )
