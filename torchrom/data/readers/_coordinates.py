"""Finding the variables of a file that are coordinates: vectors or meshgrids with telling names."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Variable
from torchrom.data.readers._names import SPACE, leaf, role_of

_LARGEST_MESH_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Values along one axis, from an array of shape `mesh` (without singletons) that varies `along` it."""

    role: str
    name: str
    values: np.ndarray
    mesh: tuple[int, ...]
    along: int
    unit: str = ""

    def axis(self) -> Axis:
        return Axis(self.role, self.name, self.values, self.unit)

    def positions(self, shape: tuple[int, ...]) -> list[int]:
        """The axes of an array of this shape that it could belong to."""
        long = [position for position, size in enumerate(shape) if size > 1]
        sizes = tuple(shape[position] for position in long)
        starts = [i for i in range(len(long)) if self.mesh and sizes[i : i + len(self.mesh)] == self.mesh]
        pinned = [long[start + self.along] for start in starts]
        return pinned or [position for position in long if shape[position] == len(self.values)]


def as_coordinate(role: str, name: str, values: np.ndarray, unit: str = "") -> Coordinate | None:
    """None if the values vary along more than one axis."""
    values = np.squeeze(values)
    if values.ndim <= 1:
        return Coordinate(role, name, np.atleast_1d(values), values.shape, 0, unit)
    changes = [np.ptp(values.astype(float), axis=axis).max() for axis in range(values.ndim)]
    varying = [axis for axis, change in enumerate(changes) if change > 1e-5 * max(changes)]
    if len(varying) != 1:
        return None
    line = np.moveaxis(values, varying[0], 0).reshape(values.shape[varying[0]], -1)[:, 0].copy()
    return Coordinate(role, name, line, values.shape, varying[0], unit)


class Coordinates:
    """The coordinates of one file. They are read when they are first needed."""

    def __init__(self, contents: Contents, stepwise: bool) -> None:
        self._by_group: dict[tuple[str, str], list[Variable]] = defaultdict(list)
        self._roles: dict[Variable, str] = {}
        self._load = cache(lambda item: as_coordinate(self._roles[item], item.name, item.load(), item.unit))
        for variable in contents.variables.values():
            role = role_of(leaf(variable.name))
            # Beside a single step, T is a temperature or the final time.
            if role not in ("t", *SPACE) or (stepwise and leaf(variable.name) == "T"):
                continue
            real = variable.dtype.kind in "iuf" and not variable.sparse
            if real and 0 < variable.nbytes <= _LARGEST_MESH_BYTES:
                self._roles[variable] = role
                for group in _groups_around(variable.name):
                    self._by_group[role, group].append(variable)

    def __contains__(self, variable: Variable) -> bool:
        return variable in self._roles and self._load(variable) is not None

    def _nearest(self, variable: Variable, role: str) -> list[Variable]:
        for group in _groups_around(variable.name):
            if found := [
                item for item in self._by_group.get((role, group), []) if item.name != variable.name
            ]:
                return found
        return []

    def of(self, variable: Variable) -> dict[str, Coordinate]:
        """For each role that the variable has no values for, the nearest coordinate that fits best."""
        chosen = {}
        for role in ("t", *SPACE):
            if (axis := variable.axis(role)) is None or axis.values is None:
                found = [item for item in map(self._load, self._nearest(variable, role)) if item]
                found.sort(
                    key=lambda c: (not c.positions(variable.shape), -len(c.mesh), c.name[-1].isupper())
                )
                if found and (role == "t" or len(found[0].values) > 1):
                    chosen[role] = found[0]
        return chosen

    def curved(self, variable: Variable) -> list[str]:
        """The names of the space coordinates of the variable that vary along several axes, if two or more."""
        sizes = set(variable.shape) | {1}
        names = [
            item.name
            for role in SPACE
            if (axis := variable.axis(role)) is None or axis.values is None
            for item in self._nearest(variable, role)
            if item not in self and set(item.shape) <= sizes and item.rank < variable.rank
        ]
        return names if len(names) > 1 else []

    def spans_time(self, variable: Variable) -> bool:
        if variable.axis("t"):
            return True
        times = [item for item in map(self._load, self._nearest(variable, "t")) if item]
        return any(coordinate.positions(variable.shape) for coordinate in times)


def _groups_around(name: str) -> list[str]:
    """The name itself and the groups that hold it, from the innermost to the file."""
    parts = name.split("/")
    return ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]
