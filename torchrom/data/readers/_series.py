"""Gathering the arrays that make up the snapshots, from one file, a folder or a glob."""

import glob
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from torchrom.data.readers import _contents
from torchrom.data.readers._contents import Axis, Contents, Key, Variable, reading
from torchrom.data.readers._coordinates import Coordinates
from torchrom.data.readers._dates import in_unit
from torchrom.data.readers._formats import open_file
from torchrom.data.readers._formats.text_lines import TextOptions
from torchrom.data.readers._layout import Hints, label
from torchrom.data.readers._names import SPACE, natural_order, numbers_in, override, pattern_of
from torchrom.data.readers._selection import field_names, matching
from torchrom.errors import InputError


@dataclass
class Member:
    """One time step, run of steps or set of trajectories. Its variables are the channels."""

    name: str
    variables: list[Variable]
    time: Axis
    outer: str
    curved: list[str]

    def size(self, role: str) -> int:
        return max(variable.size(role) for variable in self.variables)


@dataclass
class Series:
    """Members that follow each other `along` time (t) or trajectories (s)."""

    members: list[Member]
    along: str
    time: Axis


def find_files(path: Path, notes: list[str]) -> list[Path]:
    """The file itself, the numbered files of a folder, or the matches of a glob, in natural order."""
    if path.is_file():
        return [path]
    if path.is_dir():
        with reading(path):
            files = [item for item in path.iterdir() if item.is_file() and not item.name.startswith(".")]
        files = _numbered_files(path, files, notes)
    elif set("*?[") & set(str(path)):
        # The folder's own name may hold brackets.
        pattern = Path(glob.escape(str(path.parent))) / path.name if path.parent.is_dir() else path
        files = [file for file in map(Path, glob.glob(str(pattern), recursive=True)) if file.is_file()]  # noqa: PTH207
        if not files:
            raise InputError(f"No file matches {path}. Check the folder and the pattern.")
    else:
        raise InputError(f"{path} does not exist. Check the path.")
    return [Path(name) for name in natural_order(map(str, files))]


def _numbered_files(folder: Path, files: list[Path], notes: list[str]) -> list[Path]:
    if not files:
        raise InputError(f"The folder {folder} holds no files. Give a file, a folder of steps or a glob.")
    families: dict[str, list[Path]] = defaultdict(list)
    for file in sorted(files):
        suffix = file.suffix if file.suffix[1:2].isalpha() else ""
        families[pattern_of(file.name.removesuffix(suffix)) + suffix].append(file)
    series = [pattern for pattern, members in families.items() if len(members) > 1 or len(files) == 1]
    if len(series) != 1:
        patterns = series or list(families)
        raise InputError(
            f"The folder {folder} holds {'several' if series else 'no'} series of numbered files: "
            f"{', '.join(patterns[:10])}. Choose with a name or a glob, such as "
            f"{override('data.path', folder / patterns[0])}."
        )
    if others := [file.name for pattern in families if pattern != series[0] for file in families[pattern]]:
        notes.append(f"Files not named like {series[0]} are left out: {', '.join(others[:10])}.")
    return families[series[0]]


def gather(
    files: list[Path], names: list[str] | None, hints: Hints, options: TextOptions, notes: list[str]
) -> Series:
    members: list[Member] = []
    held = 0
    for file in files:
        contents = open_file(file, options)
        if not members:
            notes += contents.notes
        names = names or field_names(contents, Coordinates(contents, len(files) > 1), len(files) > 1)
        channels = [matching(contents, name, "data.variable") for name in names]
        if len({len(matches) for matches in channels}) > 1:
            raise InputError(f"The series {', '.join(names)} in {file} differ in length. Choose one of them.")
        stepwise = len(files) > 1 or len(channels[0]) > 1
        coordinates = Coordinates(contents, stepwise)
        for variables in zip(*channels, strict=True):
            held += sum(variable.nbytes for variable in variables)
            if len(files) > 1 and held > _contents.EAGER_BYTES:
                variables = tuple(_reopening(variable, options) for variable in variables)
            name = file.name if len(files) > 1 else variables[0].name
            own_notes = [] if members else notes
            own_hints = replace(hints, stepwise=stepwise)
            members.append(_member(name, variables, contents, coordinates, own_hints, own_notes))
    for member in members:
        _check_alike(members[0], member)
    return _joined(members, notes) if len(members) > 1 else Series(members, "s", members[0].time)


def _reopening(variable: Variable, options: TextOptions) -> Variable:
    """Let go of the data of a file that had to be loaded whole, so that a long series of them streams."""
    if variable.streams:
        return variable
    reader = partial(_read_again, variable.path, options, variable.name)
    return replace(variable, reader=reader, streams=True, chunks=variable.shape)


def _read_again(path: Path, options: TextOptions, name: str, key: Key) -> np.ndarray:
    return open_file(path, options).variables[name].read(key)


def _member(
    name: str,
    variables: tuple[Variable, ...],
    contents: Contents,
    coordinates: Coordinates,
    hints: Hints,
    notes: list[str],
) -> Member:
    labelled, times, outer = [], [], ""
    for variable in variables:
        if variable.sparse:
            raise InputError(
                f"{variable} is a sparse matrix, not snapshots. Save snapshots as a dense array."
            )
        found = coordinates.of(variable)
        # Beside other channels, a variable that the file describes fully may be constant in time.
        described = len(variables) > 1 and all(axis.role for axis in variable.axes) and hints.axes is None
        result = label(variable, contents, found, replace(hints, stepwise=hints.stepwise or described))
        order = "".join(axis.role for axis in result.variable.axes)
        notes += [f"Read {variable}, {variable.dtype.name}, with axes {order}.", *result.notes]
        labelled.append(result.variable)
        outer = result.outer
        time = result.variable.axis("t") or (found["t"].axis() if "t" in found else None)
        times += [time] if time is not None and time.values is not None else []
    time = max(times, key=lambda axis: np.size(axis.values), default=Axis("t"))  # type: ignore[arg-type]
    return Member(name, labelled, time, outer, coordinates.curved(variables[0]))


def _check_alike(first: Member, member: Member) -> None:
    model = first.variables[0]
    for variable, twin in zip(member.variables, first.variables, strict=True):
        broadcast = all(variable.axis(r) is None or variable.size(r) == member.size(r) for r in "st")
        same_grid = all(variable.size(role) == model.size(role) for role in SPACE)
        if not (broadcast and same_grid and variable.size("c") == twin.size("c")):
            other = model if variable is not model else max(member.variables, key=lambda item: item.nbytes)
            raise InputError(
                f"{variable} does not match {other}. All snapshots need the same grid and channels, and all "
                "channels the same times, so leave out or save again the one that differs."
            )
        for role in SPACE:
            ours, theirs = (getattr(item.axis(role), "values", None) for item in (variable, model))
            if ours is None or theirs is None or len(ours) < 2 or not np.isfinite([ours, theirs]).all():
                continue
            if np.abs(ours - theirs.astype(float)).max() > 0.01 * np.ptp(theirs) / len(ours):
                raise InputError(
                    f"{variable} has other {role} coordinates than {model}. Interpolate them onto one grid."
                )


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
        time = replace(first.time, values=np.concatenate([clock for clock, _ in ordered]))
    elif shared and len(clocks[0]) == sum(member.size("t") for member in members):
        time = first.time
    names = [member.name for member in members]
    shown = ", ".join(names if len(names) <= 4 else [*names[:3], "...", names[-1]])
    notes.append(
        f"{len(names)} arrays are joined as {'time steps' if along == 't' else 'trajectories'}: {shown}."
    )
    if along == "t" and time.values is None:
        notes += _numbering_gap(names)
    return Series(members, along, time)


def _numbering_gap(names: list[str]) -> list[str]:
    numbers = [numbers_in(name) for name in names]
    if len({len(row) for row in numbers}) > 1:
        return []
    changing = [column for column in np.diff(numbers, axis=0).T if column.any()]
    if len(changing) != 1 or np.allclose(changing[0], changing[0][0], rtol=0.05):
        return []
    gap = int(changing[0].argmax())
    return [f"The numbering jumps from {names[gap]} to {names[gap + 1]}, so steps may be missing."]
