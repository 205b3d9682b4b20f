"""The names and units of the channels that a variable gives."""

import itertools
import re
from typing import NamedTuple

from torchrom.data.readers._contents import Variable
from torchrom.data.readers._names import SPACE, listed, split_unit
from torchrom.data.readers._survey import ROUND_OFF, Survey

# What the formats call an array that has no name in the file.
_NAMELESS = ("array", "table", "tensor", "list", "data", "arr_0", "")


class Channel(NamedTuple):
    """`direction` is x, y or z for the component of a vector. `name` is empty if the file gives none."""

    name: str
    unit: str
    direction: str = ""


def channels_of(variable: Variable) -> list[Channel]:
    path, unit = split_unit(variable.name)
    stem = next((part for part in reversed(path.split("/")) if not re.fullmatch(r"[\d_.e+-]*\d", part)), "")
    stem = "" if stem in _NAMELESS else stem
    labelled = [
        axis.labels or ([str(index) if stem else "" for index in range(size)] if size > 1 else [""])
        for axis, size in zip(variable.axes, variable.shape, strict=True)
        if axis.role == "c"
    ]
    channels = []
    for labels in itertools.product(*labelled):
        label, own_unit = split_unit("".join(labels))
        name = "_".join(filter(None, [stem, label]))
        channels.append(Channel(name, own_unit or variable.unit or unit, label * (label in SPACE)))
    return channels


def served_channels(
    variables: list[Variable], roles: list[str], survey: Survey, is_complex: bool, notes: list[str]
) -> dict[tuple[int, bool], Channel]:
    """The channels of the snapshots, by the stored one that each is the real or imaginary part of."""
    split = survey.complex_channels(notes) if is_complex else ()
    served, start = {}, 0
    for variable in variables:
        channels = channels_of(variable)
        sizes = survey.magnitudes[start : start + len(channels)]
        for index, (channel, size) in enumerate(zip(channels, sizes, strict=True), start):
            across = len(channels) > 1 and channel.direction not in ("", *roles)
            if across and size <= ROUND_OFF * sizes.max() and sizes.any():
                notes.append(f"{channel.name} is zero and points out of the grid, so it is left out.")
            elif index in split:
                for imaginary, part in ((False, "re"), (True, "im")):
                    served[index, imaginary] = channel._replace(
                        name=channel.name and f"{channel.name}_{part}"
                    )
            else:
                served[index, False] = channel
        start += len(channels)
    if len(served) > 1 and all(channel.name for channel in served.values()):
        titles = [f"{name} ({unit})" if unit else name for name, unit, _ in served.values()]
        notes.append(f"The channels are {listed(titles)}, in that order.")
    return served
