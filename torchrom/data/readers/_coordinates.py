"""Finding the variables of a file that are coordinates: vectors or meshgrids with telling names."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Points, Variable
from torchrom.data.readers._lattice import points_position, structured_points
from torchrom.data.readers._names import SPACE, leaf, role_of

_LARGEST_MESH_BYTES = 2**29
_POINT_LISTS = ("points", "nodes", "vertices", "coordinates", "coords", "geometry", "xy", "xyz")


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
        self._lists = [item for item in contents.variables.values() if _lists_points(item)]
        for variable in contents.variables.values():
            role = role_of(leaf(variable.name))
            # Beside a single step, T is a temperature or the final time.
            if role not in ("t", *SPACE) or (stepwise and leaf(variable.name) == "T"):
                continue
            real = variable.dtype.kind in "iuf" and not variable.sparse and points_position(variable) is None
            if real and 0 < variable.nbytes <= _LARGEST_MESH_BYTES:
                self._roles[variable] = role
                for group in _groups_around(variable.name):
                    self._by_group[role, group].append(variable)

    def __contains__(self, variable: Variable) -> bool:
        return variable in self._roles and self._load(variable) is not None

    def describes_space(self, variable: Variable) -> bool:
        return variable in self or variable in self._lists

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

    def curved(self, variable: Variable) -> list[Variable]:
        """The space coordinates of the variable that vary along several axes, if there are two or more."""
        sizes = set(variable.shape) | {1}
        found = [
            item
            for role in SPACE
            for item in self._nearest(variable, role)
            if item not in self and set(item.shape) <= sizes and item.rank <= variable.rank
        ]
        return found if len(found) > 1 else []

    def with_points(self, variable: Variable, stepwise: bool, resample: bool) -> Variable:
        """The variable with one axis marked, if the file lists the points along it in other arrays."""
        found = self.of(variable)
        time = found.pop("t", None)
        if resample and (curved := self.curved(variable)):
            return self._along_curved(variable, curved)
        columns = [item.axis() for item in found.values() if len(item.mesh) == 1]
        if len(columns) < 2 or len({np.size(axis.values) for axis in columns}) > 1:  # type: ignore[arg-type]
            lists = [item for item in self._lists if item.shape[0] in variable.shape and item not in self]
            if found or len(lists) != 1 or lists[0] is variable:
                return variable
            stored = zip(SPACE, lists[0].load().T, strict=False)
            columns = [Axis(role, lists[0].name, values, lists[0].unit) for role, values in stored]
        elif any(monotonic(np.asarray(axis.values)) for axis in columns):
            return variable
        fitting = [p for p, size in enumerate(variable.shape) if size == len(np.asarray(columns[0].values))]
        if len(fitting) != 1 or variable.axes[fitting[0]].role in ("s", "t", "c"):
            return variable
        axes = list(variable.axes)
        for position, size in enumerate(variable.shape):
            few = 1 < size <= 9 and (stepwise if time is None else size != len(time.values))
            if few and not axes[position].role:
                axes[position] = Axis("c", labels=SPACE[:size] if size <= 3 else ())
        axes[fitting[0]] = Axis(points=Points(tuple(columns)))
        return replace(variable, axes=tuple(axes))

    def _along_curved(self, variable: Variable, curved: list[Variable]) -> Variable:
        shape = curved[0].shape
        starts = [i for i in range(len(variable.shape)) if variable.shape[i : i + len(shape)] == shape]
        if not starts or len(shape) != len(curved) or any(item.shape != shape for item in curved):
            return variable
        columns = [Axis(self._roles[item], item.name, item.load().ravel(), item.unit) for item in curved]
        axis, old = Axis(points=structured_points(columns, shape)), range(starts[-1], starts[-1] + len(shape))
        return variable.spliced(old, [axis], [math.prod(shape)], np.asarray)

    def spans_time(self, variable: Variable) -> bool:
        if variable.axis("t"):
            return True
        times = [item for item in map(self._load, self._nearest(variable, "t")) if item]
        return any(coordinate.positions(variable.shape) for coordinate in times)


def _lists_points(variable: Variable) -> bool:
    named = leaf(variable.name).lower() in _POINT_LISTS or role_of(leaf(variable.name)) == "x"
    listed = len(variable.shape) == 2 and variable.shape[1] in (2, 3) and variable.shape[0] > 3
    return named and listed and variable.dtype.kind == "f" and not variable.sparse


def monotonic(values: np.ndarray) -> bool:
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values.real.astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _groups_around(name: str) -> list[str]:
    """The name itself and the groups that hold it, from the innermost to the file."""
    parts = name.split("/")
    return ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]
