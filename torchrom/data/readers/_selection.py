"""Choosing a file's variables: by name, or as the only ones that can be meant."""

import re
from collections import Counter
from fnmatch import fnmatchcase

from torchrom.data.readers._channels import channels_of
from torchrom.data.readers._contents import Contents, Variable
from torchrom.data.readers._coordinates import Coordinates
from torchrom.data.readers._names import leaf, natural_order, override, pattern_of, split_unit, with_points
from torchrom.errors import InputError


def matching(contents: Contents, name: str, option: str) -> list[Variable]:
    """The variable with this name or last part of a name, or the series that a pattern or a group holds."""
    names = contents.variables
    wanted = name.strip("/")
    found = (
        [known for known in (name, wanted, wanted.replace(".", "/")) if known in names][:1]
        or [known for known in names if wanted in (leaf(known), split_unit(known)[0])]
        or [known for known in names if fnmatchcase(known, wanted) and known.count("/") == wanted.count("/")]
        or [known for known in names if re.fullmatch(rf"(.*/)?{re.escape(wanted)}/\d[\d_.e+-]*", known)]
    )
    if not found:
        return [_component(contents, name, option)]
    if "*" not in name and len(set(map(pattern_of, with_points(found).values()))) > 1:
        raise InputError(
            f"Several variables are called {name}. {contents.listing()} "
            f"Give the whole name, such as {override(option, found[0])}."
        )
    return [usable(names[known]) for known in natural_order(found)]


def _component(contents: Contents, name: str, option: str) -> Variable:
    """One channel of a vector or a table, under the name that it has in the snapshots."""
    for variable in contents.variables.values():
        listed = [position for position, axis in enumerate(variable.axes) if axis.labels]
        names = [channel.name for channel in channels_of(variable)] if len(listed) == 1 else []
        if name in names:
            return usable(variable).sliced({listed[0]: range(names.index(name), names.index(name) + 1)})
    raise InputError(f"There is no variable {name}. {contents.listing()} Name one of them with {option}.")


def usable(variable: Variable) -> Variable:
    place = f"{variable.name} in {variable.path}"
    if variable.refusal:
        raise InputError(f"{place} {variable.refusal}")
    if variable.dtype.kind not in "biufc":
        raise InputError(f"{place} holds {variable.dtype}, not numbers. Save a plain numeric array.")
    if 0 in variable.shape:
        raise InputError(f"{place} is empty: its shape is {variable.shape}. Save it again with its data.")
    return variable


def only(contents: Contents, candidates: list[Variable], what: str, option: str, more: str = "") -> Variable:
    """The one candidate. With none or several, the user has to choose."""
    if len(candidates) == 1:
        return usable(candidates[0])
    if candidates:
        largest = max(candidates, key=lambda variable: variable.nbytes)
        raise InputError(
            f"Several variables could be {what}. {contents.listing()} "
            f"Choose one, such as {override(option, largest.name)}{more}."
        )
    for variable in contents.variables.values():
        if variable.refusal or len(contents.variables) == 1:
            usable(variable)
    raise InputError(
        f"Nothing in {contents.path} looks like {what}. {contents.listing()} "
        f"Check the file, or name the variable with {option}."
    )


def field_names(contents: Contents, coordinates: Coordinates, stepwise: bool) -> list[str]:
    """The names of the snapshots when the user gives none. If `stepwise`, the file may hold a single step."""
    if contents.default:
        return contents.default
    if len(contents.variables) == 1:
        return list(contents.variables)
    arrays = [
        variable
        for variable in contents.variables.values()
        if variable.numeric and not variable.auxiliary and not coordinates.describes_space(variable)
    ]
    candidates = [item for item in arrays if item.rank >= (1 if stepwise else 2) and not item.sparse]
    timed = [variable for variable in candidates if coordinates.spans_time(variable)]
    candidates = timed or candidates or (arrays if len(arrays) == 1 else [])
    more = ""
    if len(candidates) > 1:
        largest = max(candidates, key=lambda variable: variable.nbytes)
        alike = [variable.name for variable in candidates if variable.shape == largest.shape]
        if 1 < len(alike) <= 6:
            more = f", or several as channels with {override('data.variable', alike)}"
    patterns = Counter(pattern_of(variable.name) for variable in arrays if variable.rank)
    for pattern, count in patterns.most_common(1):
        if count > 2:
            candidates = candidates or arrays
            more += f", or the numbered series with {override('data.variable', pattern)}"
    what = "snapshots, which need an axis of time and one of space" if not candidates else "the snapshots"
    return [only(contents, candidates, what, "data.variable", more).name]
