"""The names of the columns, where the user gives them or a program has its own way of writing them."""

import re
from pathlib import Path

import numpy as np

from torchrom.data.readers._formats.text_columns import leading_lattice
from torchrom.data.readers._formats.text_lines import Line, TextOptions
from torchrom.data.readers._names import SPACE
from torchrom.errors import InputError

_SETTING = r"\w+=[-+]?[\d.]+(?:[eE][-+]?\d+)?(?: (?!\w+(?: \(\S*\))? @)[^\s,@]+(?=,|\s\s|$))?"
_COMSOL_LABEL = re.compile(rf"[\s,;\"]*(.+?@ (?:\d+: )?{_SETTING}(?:, {_SETTING})*)")


def stated_labels(
    path: Path,
    lines: list[Line],
    comments: list[Line],
    values: np.ndarray,
    options: TextOptions,
    notes: list[str],
) -> tuple[str, list[str]]:
    """The program that wrote the table, if it is known, and a label for each column or none."""
    program, labels = "", []
    for name, recognise in (("DaVis", _davis), ("COMSOL", _comsol), ("OpenPIV", _old_openpiv)):
        if labels := recognise(path, lines, comments, values):
            program = name
            notes.append(f"The text has the layout of {name}.")
            break
    if options.columns is not None:
        labels = list(options.columns)
    if labels and len(labels) != values.shape[1]:
        source = f"its {program} header" if options.columns is None else "data.columns"
        raise InputError(
            f"{path} has {values.shape[1]} columns, but {source} names {len(labels)}. "
            + options.remedy("Give one name for each in data.columns, with _ for those to leave out.")
        )
    return program, labels


def _require_rows(path: Path, values: np.ndarray, stated: int) -> None:
    if len(values) != stated:
        raise InputError(
            f"{path} has {len(values):,} rows, but its header states {stated:,}. It may be truncated, so "
            "export it again."
        )


def _davis(path: Path, lines: list[Line], comments: list[Line], values: np.ndarray) -> list[str]:
    """`#DaVis 8.1 2D-vector 32 12 8 "position" "mm" "position" "mm" "velocity" "m/s"`."""
    header = comments[0].text if comments else ""
    kind = re.match(r"DaVis \S+ (\d)[DC]-vector(?:-field)? \d+ (\d+) (\d+)\s*(?:\"|$)", header)
    if not kind:
        return []
    _require_rows(path, values, int(kind[2]) * int(kind[3]))
    units = re.findall(r'"([^"]*)"', header)[1::2] or [""]
    names = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}.get(values.shape[1], "xyuv")
    return [f"{name} ({units[0 if name in SPACE else -1]})" for name in names]


def _comsol(path: Path, lines: list[Line], comments: list[Line], values: np.ndarray) -> list[str]:
    """Facts such as `% Dimension: 2`, then `% X  Y  u (K) @ t=0  u (K) @ t=0.2`."""
    pairs = (
        re.match(r'(Dimension|Nodes|Length unit|Version)[:,][\s"]*([^"]*)', line.text) for line in comments
    )
    facts = {match[1]: match[2].strip() for match in pairs if match}
    if facts.get("Dimension") not in ("1", "2", "3"):
        return []
    header, dimension = comments[-1].text, int(facts["Dimension"])
    if header.strip() in ("Coordinates", "Grid"):
        raise InputError(
            f"{path} cannot be read: it is COMSOL's sectionwise or grid format. Export it as a spreadsheet "
            "or as .vtu."
        )
    *coordinates, rest = re.split(r"[\s,;]+", header, maxsplit=dimension)
    labels = _COMSOL_LABEL.findall(rest) if "@" in rest else re.split(r"\s\s+|[\t,;]|(?<=\)) ", rest.strip())
    if len(coordinates) + len(labels) != values.shape[1] and "COMSOL" not in facts.get("Version", ""):
        return []
    if facts.get("Nodes", "").isdigit():
        _require_rows(path, values, int(facts["Nodes"]))
    roles = [name.lower() for name in coordinates]
    roles = roles if set(roles) <= set(SPACE) else list(SPACE[:dimension])
    return [*(f"{role} ({facts.get('Length unit', '')})" for role in roles), *labels]


def _old_openpiv(path: Path, lines: list[Line], comments: list[Line], values: np.ndarray) -> list[str]:
    """Before OpenPIV wrote a header, it wrote five columns with tabs between them and four decimals."""
    fixed = not comments and re.fullmatch(r"( *-?(\d+\.\d{4}|nan)\t){4} *[01]\.0000\s*", lines[0].text)
    flags = fixed and leading_lattice(values) == 2 and np.isin(values[:, -1], (0, 1)).all()
    return ["x", "y", "u", "v", "flags"] if flags else []
