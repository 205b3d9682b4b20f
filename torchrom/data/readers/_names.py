"""What the names of variables, dimensions, columns and files mean."""

import re
from collections.abc import Iterable

from natsort import natsorted, ns

SPACE = ("x", "y", "z")

_NAMES = {
    "s": "sample samples trajectory trajectories member ensemble realization run",
    "t": "t tt ts time times tspan teval timestamp date datetime validtime oceantime",
    "c": "channel channels component components",
    "x": "x xx xs xc nx lon long longitude westeast points:0",
    "y": "y yy ys yc ny lat latitude southnorth points:1",
    "z": "z zz zs zc nz depth height altitude lev level plev bottomtop points:2",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)\s*$")
_AFFIX = re.compile(r"^(grid|coords?)|(coordinates?|coords?|grid|vec|vals|values|star)$")
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")


def role_of(name: str) -> str:
    """The axis letter that a name such as `Time (s)` or `x-coordinate` stands for, or an empty string."""
    word = re.sub(r"[\s_.-]", "", _UNIT.sub("", name).lower())
    return _ROLES.get(word) or _ROLES.get(_AFFIX.sub("", word), "")


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def pattern_of(name: str) -> str:
    """The name with a star for each number, which the members of a numbered series share."""
    return _NUMBER.sub("*", name)


def numbers_in(name: str) -> list[float]:
    return [float(number) for number in _NUMBER.findall(name)]


def natural_order(names: Iterable[str]) -> list[str]:
    """`u_2` before `u_10`, and `u_0.25` before `u_0.5`."""
    ordered = natsorted(names, alg=ns.IGNORECASE)
    # If u1.1 and u1.10 both occur, the dot is no decimal point.
    distinct = len({tuple(numbers_in(name)) for name in ordered}) == len(ordered)
    if distinct and len(set(map(pattern_of, ordered))) == 1:
        return sorted(ordered, key=numbers_in)
    return ordered


def override(option: str, value: object) -> str:
    """`option=value` as it has to be typed for both the shell and Hydra to pass it on."""
    names = [str(item) for item in value] if isinstance(value, list | tuple) else [str(value)]
    quoted = [name if re.fullmatch(r"[\w/*.+-]+", name, re.ASCII) else f'"{name}"' for name in names]
    text = f"[{','.join(quoted)}]" if isinstance(value, list | tuple) else quoted[0]
    return f"'{option}={text}'" if re.search(r'[*"]', text) else f"{option}={text}"
