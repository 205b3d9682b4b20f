"""The HDF5 layouts of public collections, which fix the meaning of every axis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, Variable
from torchrom.data.readers._names import SPACE, leaf


def attribute_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _texts(value: Any) -> list[str]:
    return [attribute_text(item) for item in np.ravel(value)]


def _coordinate(contents: Contents, role: str, name: str) -> Axis:
    variable = contents.variables.get(name)
    if variable is None:
        return Axis(role)
    contents.variables[name] = replace(variable, auxiliary=True)
    values = variable.load()
    if values.ndim == 2 and (values == values[0]).all():  # repeated for every trajectory
        values = values[0]
    return Axis(role, name, values if values.ndim == 1 else None)


def _fits(variable: Variable, axes: Sequence[Axis]) -> bool:
    return len(axes) == len(variable.shape) and all(
        axis.values is None or axis.role == "t" or len(axis.values) == size
        for axis, size in zip(axes, variable.shape, strict=True)
    )


def _pdebench_arrays(contents: Contents, file: Any) -> bool:
    """Arrays (sample, t, x[, y[, z]]) beside `x-coordinate` and `t-coordinate`."""
    if not {"x-coordinate", "t-coordinate"} <= contents.variables.keys():
        return False
    known = [_coordinate(contents, role, f"{role}-coordinate") for role in ("t", *SPACE)]
    axes = (Axis("s"), *(axis for axis in known if axis.name))
    for name, variable in contents.variables.items():
        if _fits(variable, axes):
            contents.variables[name] = replace(variable, axes=axes)
            contents.default.append(name)
    if contents.default:
        contents.notes.append("The file has the layout of PDEBench.")
    return bool(contents.default)


def _pdebench_groups(contents: Contents, file: Any) -> bool:
    """Numbered groups, each with `data` (t, [y,] x, channel) and `grid/{x,y,t}`."""
    groups = [name for name in file if name.isdigit() and f"{name}/grid/x" in contents.variables]
    if not groups or any(f"{group}/data" not in contents.variables for group in groups):
        return False
    for group in groups:
        time, *space = (_coordinate(contents, role, f"{group}/grid/{role}") for role in ("t", *SPACE))
        space = [axis for axis in space if axis.name]
        variable = contents.variables[f"{group}/data"]
        layouts = [(time, *order, Axis("c")) for order in (space[::-1], space)]
        axes = next((layout for layout in layouts if _fits(variable, layout)), ())
        contents.variables[variable.name] = replace(variable, axes=axes)
    contents.default.append("*/data")
    contents.notes.append("The file has the layout of PDEBench.")
    return True


def _the_well(contents: Contents, file: Any) -> bool:
    """Fields of tensor order 0, 1 and 2, with coordinates under `dimensions`."""
    if "dimensions" not in file or not any(f"t{order}_fields" in file for order in range(3)):
        return False
    dimensions = file["dimensions"]
    names = _texts(dimensions.attrs.get("spatial_dims", [name for name in dimensions if name != "time"]))
    periodic = _periodic_dimensions(file)
    roles = names if set(names) <= set(SPACE) else SPACE
    space = [
        replace(_coordinate(contents, role, f"dimensions/{name}"), periodic=periodic.get(name))
        for role, name in zip(roles, names, strict=False)
    ]
    time = _coordinate(contents, "t", "dimensions/time")
    for order in range(3):
        group = file.get(f"t{order}_fields")
        if group is None:
            continue
        listed = _texts(group.attrs.get("field_names", []))
        for name in dict.fromkeys([*(name for name in listed if name in group), *group]):
            variable, flags = contents.variables[f"t{order}_fields/{name}"], group[name].attrs
            per_sample, per_time = (
                bool(flags.get(flag, True)) for flag in ("sample_varying", "time_varying")
            )
            axes = (*[Axis("s")] * per_sample, *[time] * per_time, *space, *[Axis("c")] * order)
            if len(axes) == len(variable.shape):
                contents.variables[variable.name] = replace(variable, axes=axes)
                contents.default += [variable.name] * (per_time and _fits(variable, axes))
    left_out = [
        leaf(name) for name in contents.variables if "_fields/" in name and name not in contents.default
    ]
    constant = f", and its constant fields ({', '.join(left_out)}) are read only if named" if left_out else ""
    contents.notes.append(f"The file has the layout of The Well{constant}.")
    return True


def _periodic_dimensions(file: Any) -> dict[str, bool]:
    periodic: dict[str, bool] = {}
    for condition in file.get("boundary_conditions", {}).values():
        wraps = [kind.lower() for kind in _texts(condition.attrs.get("bc_type", ""))] == ["periodic"]
        for name in _texts(condition.attrs.get("associated_dims", [])):
            # An obstacle inside a periodic box is listed as a wall of the same dimensions.
            periodic[name] = periodic.get(name, False) or wraps
    return periodic


COLLECTIONS = (_the_well, _pdebench_arrays, _pdebench_groups)
