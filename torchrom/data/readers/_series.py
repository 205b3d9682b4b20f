"""Gathering the arrays that make up the snapshots, from one file, a folder or a glob, into a series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from torchrom.data.readers import _contents
from torchrom.data.readers._contents import Axis, Contents, Key, Variable
from torchrom.data.readers._coordinates import Coordinates
from torchrom.data.readers._dates import in_unit
from torchrom.data.readers._layout import Hints
from torchrom.data.readers._members import Member, check_alike, member_of
from torchrom.data.readers._names import numbers_in, times_in, with_points
from torchrom.data.readers._placement import Placement
from torchrom.data.readers._selection import field_names, matching
from torchrom.data.readers._sources import Opener
from torchrom.data.readers._window import chosen_steps
from torchrom.errors import InputError


@dataclass
class Series:
    """Members that follow each other `along` time (t) or trajectories (s).

    Attributes:
        taken: The numbers of the steps, if the others of the file were never opened.
    """

    members: list[Member]
    along: str
    time: Axis
    taken: range | None = None

    def size(self, role: str) -> int:
        members = self.members if role == self.along else self.members[:1]
        return sum(member.size(role) for member in members)

    def at_steps(self, steps: range) -> "Series":
        """With only these steps, counted through all members."""
        members, offset = [], 0
        for member in self.members:
            count = member.size("t")
            own = steps[len(range(steps.start, offset, steps.step)) :]
            own = range(own.start - offset, min(own.stop - offset, count), own.step)
            offset += count * (self.along == "t")
            if own:
                members.append(member.map(partial(_at_steps, own)))
        return replace(self, members=members)


def _at_steps(steps: range, variable: Variable) -> Variable:
    timed = [position for position, axis in enumerate(variable.axes) if axis.role == "t"]
    return variable.sliced({timed[0]: steps}) if variable.size("t") > len(steps) else variable


def gather(
    files: list[Opener],
    names: list[str] | None,
    hints: Hints,
    placement: Placement,
    steps: slice,
    notes: list[str],
) -> Series:
    first, taken = files[0](), None
    notes += first.notes
    if len(files) == 1 and first.parts:
        taken = chosen_steps(len(first.parts), steps, notes)
        first = replace(first, parts=first.parts[steps])
    several = len(files) > 1 or bool(first.parts)
    alone = several or hints.stepwise
    members: list[Member] = []
    held = 0
    for title, opener, contents in _opened(files, first):
        notes += [] if members else contents.notes
        names = names or field_names(contents, Coordinates(contents, alone), alone)
        channels = [matching(contents, name, "data.variable") for name in names]
        if len({len(matches) for matches in channels}) > 1:
            raise InputError(
                f"The series {', '.join(names)} in {contents.path} differ in length. Choose one of them."
            )
        own_hints = replace(hints, stepwise=alone or len(channels[0]) > 1)
        coordinates = Coordinates(contents, own_hints.stepwise)
        for number, variables in enumerate(zip(*channels, strict=True)):
            held += sum(variable.nbytes for variable in variables)
            if several and held > _contents.EAGER_BYTES:
                variables = tuple(
                    _reopening(variable, opener, name, number)
                    for variable, name in zip(variables, names, strict=True)
                )
            name = title if several else variables[0].name
            own_notes = [] if members else notes
            members.append(member_of(name, variables, contents, coordinates, own_hints, placement, own_notes))
            check_alike(members[0], members[-1])
    placement.report(notes)
    series = _joined(members, notes) if len(members) > 1 else Series(members, "s", members[0].time)
    return replace(series, taken=taken)


def _opened(files: list[Opener], first: Contents) -> Iterator[tuple[str, Opener, Contents]]:
    """Each file, or each step of a file that lists steps, with a title."""
    for index, opener in enumerate(files):
        contents = opener() if index else first
        for number, part in enumerate(contents.parts):
            yield f"part {number} of {contents.path.name}", part, part()
        if not contents.parts:
            yield contents.path.name, opener, contents


def _reopening(variable: Variable, opener: Opener, name: str, number: int) -> Variable:
    """Let go of the data of a file that had to be loaded whole, so that a long series of them streams."""
    if variable.streams:
        return variable
    reader = partial(_read_again, opener, name, number)
    return replace(variable, reader=reader, streams=True, chunks=variable.shape)


def _read_again(opener: Opener, name: str, number: int, key: Key) -> np.ndarray:
    return matching(_last_opened(opener), name, "data.variable")[number].read(key)


@lru_cache(maxsize=1)
def _last_opened(opener: Opener) -> Contents:
    """The channels of a step are read one after another."""
    return opener()


def _joined(members: list[Member], notes: list[str]) -> Series:
    first = members[0]
    clocks = [clock for member in members if (clock := in_unit(member.time, first.time.unit)) is not None]
    timed = len(clocks) == len(members)
    origins_differ = len({member.time.unit for member in members}) > 1
    shared = timed and all(np.array_equal(clock, clocks[0]) for clock in clocks)
    own = timed and not shared and all(len(c) == m.size("t") for c, m in zip(clocks, members, strict=True))
    single_steps = all(member.size("t") == 1 for member in members)
    consecutive = len({clock[0] for clock in clocks}) > 1 if timed else origins_differ
    along = first.outer or ("t" if single_steps or consecutive else "s")
    across = "s" if along == "t" else "t"
    for member in members:
        if member.size(across) != first.size(across):
            raise InputError(
                f"{member.variables[0]} does not match {first.variables[0]}: they need the same number of "
                f"{'trajectories' if along == 't' else 'time steps'}. Cut them to one length."
            )
    time = Axis("t")
    if along == "s":
        time = first.time
        if own:
            notes.append(f"The trajectories have different times; those of {first.name} are used for all.")
    elif origins_differ and not timed:
        notes.append("The files count time from different origins or in different units, so it is not used.")
    elif own:
        ordered = sorted(zip(clocks, members, strict=True), key=lambda pair: pair[0][0])
        members = [member for _, member in ordered]
        earliest = members[0].time
        values = [np.asarray(in_unit(member.time, earliest.unit)) for member in members]
        time = replace(earliest, values=np.concatenate(values))
    elif shared and len(clocks[0]) == sum(member.size("t") for member in members):
        time = first.time
    elif timed and single_steps and len(clocks[0]) in first.variables[0].shape and len(clocks[0]) > 1:
        raise InputError(
            f"{first.variables[0]} is taken as one step, but {first.time.name} has {len(clocks[0])} times. "
            "Mark its axis of that length with t in data.axes."
        )
    names = [member.name for member in members]
    shown = ", ".join(names if len(names) <= 4 else [*names[:3], "...", names[-1]])
    notes.append(
        f"{len(names)} arrays are joined as {'time steps' if along == 't' else 'trajectories'}: {shown}."
    )
    if along == "t" and time.values is None:
        if single_steps and (named := times_in(names)):
            time = Axis("t", "the names", np.array(named))
        else:
            notes += _numbering_gap(names)
    return Series(members, along, time)


def _numbering_gap(names: list[str]) -> list[str]:
    numbers = [numbers_in(name) for name in with_points(names).values()]
    if len({len(row) for row in numbers}) > 1:
        return []
    changing = [column for column in np.diff(numbers, axis=0).T if column.any()]
    if len(changing) != 1 or np.allclose(changing[0], changing[0][0], rtol=0.05):
        return []
    gap = int(changing[0].argmax())
    return [f"The numbering jumps from {names[gap]} to {names[gap + 1]}, so steps may be missing."]
