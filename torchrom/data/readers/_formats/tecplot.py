"""Tecplot's ASCII files, which many solvers and PIV systems write. Zones are time steps or blocks."""

import re
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from torchrom.data.readers._contents import Axis, Contents, time_stamp
from torchrom.data.readers._formats.text_cells import Dialect
from torchrom.data.readers._formats.text_columns import Columns, marked_columns, variables_of
from torchrom.data.readers._formats.text_labels import named_coordinates
from torchrom.data.readers._formats.text_lines import Line, TextOptions
from torchrom.data.readers._formats.text_rows import not_a_number
from torchrom.data.readers._lattice import meshed_points, structured_points
from torchrom.data.readers._names import SPACE, listed, split_unit
from torchrom.errors import InputError

_TOKEN = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*'|\([^)]*\)|=|[^\s,="]+)""")
_RECORDS = ("ZONE", "DATASETAUXDATA", "VARAUXDATA", "TEXT", "GEOMETRY", "CUSTOMLABELS")
_HEADING = re.compile(
    r"""\s*(["']|[A-Za-z]\w*\s*=|(ZONE|\w*AUXDATA|TEXT|GEOMETRY|CUSTOMLABELS)\b)""", re.IGNORECASE
)
_ELEMENTS = {"TRIANGLE": (2, 3), "QUADRILATERAL": (2, 4), "TETRAHEDRON": (3, 4), "BRICK": (3, 8)}
_BY_PARAVIEW = "Open it in ParaView, and save it as .vtu."


@dataclass
class _Zone:
    """`values` has a row per node. `shape` is that of an ordered zone, and `cells` those of elements."""

    values: np.ndarray
    lines: np.ndarray
    time: float | None
    shape: tuple[int, ...]
    cells: tuple[np.ndarray, int] | None


def is_tecplot(lines: list[Line]) -> bool:
    head = " ".join(line.text for line in lines[:5] if _HEADING.match(line.text))
    return bool(re.search(r"(^|[\s,\"])VARIABLES\s*=", head, re.IGNORECASE))


def open_tecplot(path: Path, lines: list[Line], options: TextOptions, notes: list[str]) -> Contents:
    notes.append("The text has the layout of Tecplot.")
    labels: list[str] = list(options.columns or ())
    zones: list[_Zone] = []
    runs = [list(run) for _, run in groupby(lines, lambda line: bool(_HEADING.match(line.text)))]
    if not _HEADING.match(runs[0][0].text):
        raise InputError(f"Line {runs[0][0].number} of {path} stands before the Tecplot header. Delete it.")
    for heading, body in zip(runs[::2], [*runs[1::2], []], strict=False):
        names, settings = _settings(" ".join(line.text for line in heading))
        labels = labels or names
        zones.append(_zone(path, heading[0].number, settings, body, len(labels), zones, options))
    coordinates = named_coordinates(labels, zones[0].values, options)
    if not set(coordinates.values()) & set(SPACE):
        raise InputError(
            f"None of the variables of {path} ({listed(labels)}) is called x, y or z. "
            + options.remedy("Name them anew, as in data.columns=[x,y,u,v].")
        )
    steps = _steps(zones, list(coordinates))
    parts = [partial(_step, path, labels, coordinates, blocks, notes) for blocks in steps]
    return parts[0]() if len(parts) == 1 else Contents(path, {}, parts=parts)


def _settings(text: str) -> tuple[list[str], dict[str, str]]:
    """The names of the variables, and the zone's `KEY=value` pairs."""
    tokens, key = [*_TOKEN.findall(text), ""], ""
    names: list[str] = []
    settings: dict[str, str] = {}
    for token, following in pairwise(tokens):
        if following == "=" or token.upper() in _RECORDS:
            key = token.upper()
        elif token != "=" and key == "VARIABLES":
            if token.startswith("(") and names:
                names[-1] += f" {token}"
            else:
                names.append(token.strip("\"'").strip())
        elif token != "=":
            settings.setdefault(key, token.strip("\"'").upper())
    return names, settings


def _zone(
    path: Path,
    line: int,
    given: dict[str, str],
    body: list[Line],
    width: int,
    before: list[_Zone],
    options: TextOptions,
) -> _Zone:
    packing = given.get("F") or given.get("DATAPACKING") or "POINT"
    element = given.get("ET") or given.get("ZONETYPE", "ORDERED").removeprefix("FE")
    if "CELLCENTERED" in given.get("VARLOCATION", "") or element not in ("ORDERED", *_ELEMENTS):
        raise InputError(
            f"The Tecplot zone at line {line} of {path} has values in cells, or elements that are lines or "
            f"polygons, which are not read. {_BY_PARAVIEW}"
        )
    if "PASSIVEVARLIST" in given:
        raise InputError(f"The Tecplot zone at line {line} of {path} leaves variables out. {_BY_PARAVIEW}")
    numbers, lines = _numbers(path, body, options)
    shared = _shared(given, before)
    own = [index for index in range(width) if index not in shared]
    shape = tuple(int(given[key]) for key in "KJI" if key in given) if element == "ORDERED" else ()
    count = (
        int(np.prod(shape))
        if shape
        else int(given.get("N") or given.get("NODES") or len(numbers) // len(own))
    )
    dimension, corners = _ELEMENTS.get(element, (0, 0))
    borrowed = "CONNECTIVITYSHAREZONE" in given or "FECONNECT" in given.get("D", "")
    cells = int(given.get("E") or given.get("ELEMENTS") or 0) * (not borrowed)
    size = count * len(own)
    if len(numbers) != size + cells * corners or not count:
        widths = np.bincount(lines, minlength=1)
        usual = np.bincount(widths[widths > 0], minlength=1).argmax()
        odd = np.flatnonzero((widths > 0) & (widths != usual))
        place = f" Line {odd[0]} has {widths[odd[0]]} numbers, and most have {usual}." if len(odd) else ""
        raise InputError(
            f"The Tecplot zone at line {line} of {path} needs {size + cells * corners:,} numbers, but has "
            f"{len(numbers):,}.{place} It may be truncated, so export it again."
        )
    order = "F" if "BLOCK" in packing else "C"
    values = np.empty((count, width))
    values[:, own] = numbers[:size].reshape(count, -1, order=order)  # type: ignore[call-overload]
    for index, zone in shared.items():
        values[:, index] = zone.values[:, index]
    # TSI's Insight writes 9.99e+009 for a vector that it could not compute.
    values[values == 9.99e9] = np.nan
    elements = (numbers[size:].astype(int).reshape(-1, corners) - 1, dimension) if cells else None
    if borrowed:
        elements = before[int(given.get("CONNECTIVITYSHAREZONE", 0)) - 1].cells
    titled = re.search(r"\b(?:T|TIME)\s*=\s*([-+]?[\d.]+(?:E[-+]?\d+)?)", given.get("T", ""))
    time = given.get("SOLUTIONTIME") or (titled and titled[1])
    rows = lines[:count] if order == "F" else lines[: size : len(own)]
    return _Zone(values, rows, float(time.replace("D", "E")) if time else None, shape, elements)


def _shared(given: dict[str, str], before: list[_Zone]) -> dict[int, _Zone]:
    """The variables that a zone takes from an earlier one, as in `VARSHARELIST=([1-2]=1)` or `D=(1,2)`."""
    lists = re.findall(r"\[([^]]*)\]\s*(?:=\s*(\d+))?", given.get("VARSHARELIST", ""))
    return {
        index: before[int(zone or 0) - 1]
        for text, zone in [*lists, (given.get("D", ""), "")]
        for first, last in re.findall(r"(\d+)(?:-(\d+))?", text)
        for index in range(int(first) - 1, int(last or first))
    }


def _numbers(path: Path, body: list[Line], options: TextOptions) -> tuple[np.ndarray, np.ndarray]:
    """All numbers in a row, and the line of each."""
    # Commas separate numbers, unless they stand inside numbers that something else separates.
    sample = " ".join(line.text for line in body[:50])
    commas = "." not in sample and re.search(r"\d,\d", sample) and re.search(r"\d[ \t;]+[-+\d]", body[0].text)
    dialect = Dialect(" ", options.decimal or ("," if commas else "."))
    gaps = str.maketrans({";": " ", ",": "." if dialect.decimal == "," else " "})
    rows = [line.text.translate(gaps).split() for line in body]
    try:
        numbers = np.array([word for row in rows for word in row], float)
    except ValueError:
        rows = [_expanded(path, line, row) for line, row in zip(body, rows, strict=True)]
        numbers = np.array([word for row in rows for word in row], float)
    return numbers, np.repeat(np.array([line.number for line in body], int), [len(row) for row in rows])


def _expanded(path: Path, line: Line, words: list[str]) -> list[str]:
    """The numbers of a line that has repeats such as `3*0.5`, Fortran's exponents or a bad cell."""
    expanded = []
    for column, word in enumerate(words):
        times, _, rest = word.rpartition("*")
        number = Dialect(" ", ".").number(rest)
        if not isinstance(number, float) or not re.fullmatch(r"\d{0,7}", times):
            raise not_a_number(path, line.number, column, word)
        expanded += [repr(number)] * int(times or 1)
    return expanded


def _steps(zones: list[_Zone], coordinates: list[int]) -> list[list[_Zone]]:
    """The blocks of each step. A new step starts with a new time, or where the first block comes again."""
    steps: list[list[_Zone]] = []
    for zone in zones:
        first = steps[-1][0] if steps else None
        again = first and np.array_equal(first.values[:, coordinates], zone.values[:, coordinates])
        if first is None or again or zone.time != first.time:
            steps.append([])
        steps[-1].append(zone)
    times = [step[0].time for step in steps]
    if None in times or len(set(times)) in (1, len(times)):
        return sorted(steps, key=lambda step: step[0].time or 0) if None not in times else steps
    return [[zone for zone in zones if zone.time == time] for time in sorted(set(times))]  # type: ignore[type-var]


def _step(
    path: Path, labels: list[str], coordinates: dict[int, str], blocks: list[_Zone], notes: list[str]
) -> Contents:
    values, first, notes = np.concatenate([block.values for block in blocks]), blocks[0], list(notes)
    known = [
        Axis(role, split_unit(labels[i])[0], values[:, i], split_unit(labels[i])[1])
        for i, role in coordinates.items()
    ]
    marked, flags = marked_columns(labels, values, "Tecplot", notes)
    data = [index for index in range(len(labels)) if index not in coordinates and index not in marked]
    names, lines = [labels[index] for index in data], np.concatenate([block.lines for block in blocks])
    given = Columns(
        known, values[:, data], [Axis("c", labels=tuple(names))], names, flags, lines.tolist(), True
    )
    points = None
    if len(blocks) == 1 and "t" not in coordinates.values() and len(known) > 1:
        points = (
            meshed_points(known, *first.cells)
            if first.cells
            else structured_points(known, first.shape or [len(values)])
        )
    variables = variables_of(path, given, points)
    return Contents.of(
        path, variables + time_stamp(path, first.time), notes=notes, default=[variables[0].name]
    )
