"""Timings of torchrom and its peers: `python scripts/benchmark.py`."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

from torchrom._checks import whole_number
from torchrom._files import write_text
from torchrom.errors import InputError
from torchrom.experiments.benchmark import (
    against_peers,
    commands,
    equations,
    flow_maps,
    learning,
    plans,
    scaling,
    systems,
)
from torchrom.experiments.benchmark.timing import Tables
from torchrom.experiments.cli import guarded, parser_with_list
from torchrom.experiments.results.folder import clash
from torchrom.experiments.runtime import console

#: A suite is a function of the points per axis and the repeats, and returns its tables by title.
#: `--help` shows the first line of its docstring.
SUITES: dict[str, Callable[[int, int], Tables]] = {
    "peers": against_peers.run,
    "asymmetric": against_peers.without_symmetry,
    "flow-map": flow_maps.run,
    "3d": flow_maps.in_three_dimensions,
    "plans": plans.run,
    "front": equations.front,
    "burgers2d": equations.burgers,
    "gray-scott": equations.gray_scott,
    "lines": equations.lines,
    "growth": scaling.growth,
    "streaming": scaling.streaming,
    "plume": systems.plume,
    "driven": systems.driven,
    "gyre": systems.gyre,
    "fit": systems.fit,
    "mass": systems.mass,
    "learn-files": learning.files,
    "learn-2d": learning.flow,
    "commands": commands.run,
    "snapshots": commands.own_data,
}


def _earlier(path: Path) -> dict[str, Any]:
    """The results at `path`. Any other file there is the user's."""
    if not os.path.lexists(path):
        return {}
    with suppress(OSError, ValueError):
        found = json.loads(path.read_bytes())
        if isinstance(found, dict) and list(found)[:2] == ["hardware", "points"] and not path.is_symlink():
            return found
    raise clash(path, "--out")


def _run(names: list[str], points: int, repeats: int, path: Path) -> None:
    if unknown := [name for name in names if name not in SUITES]:
        raise InputError(f"Unknown suite {unknown[0]!r}. Choose from {', '.join(SUITES)}.")
    whole_number("--points", points, 64)
    whole_number("--repeats", repeats)
    hardware = f"{console.hardware()}, {psutil.virtual_memory().total / 2**30:.0f} GiB"
    results: dict[str, Any] = {"hardware": hardware, "points": points}
    if results.items() <= (earlier := _earlier(path)).items():  # Suites may be run one at a time.
        results = earlier
    console.say(f"{hardware}. Medians of {repeats}, float64.")
    for name in names or SUITES:
        with torch.no_grad():
            results[name] = SUITES[name](points, repeats)
        for title, rows in results[name].items():
            keys = list(dict.fromkeys(key for row in rows for key in row))
            console.say(title)
            console.table(keys, ([row.get(key) for key in keys] for row in rows))
        write_text(path, json.dumps(results, indent=2, ensure_ascii=False))
    console.say(f"Results: {path}")


def main() -> None:
    parser = parser_with_list("Time torchrom and its peers in turn, on the same work.", "suites", SUITES)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="by default, all")
    parser.add_argument("--repeats", type=int, default=7, help="default: %(default)s")
    parser.add_argument(
        "--points", type=int, default=256, help="per axis, in the base case (default: %(default)s)"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("outputs/benchmark.json"), help="default: %(default)s"
    )
    options = parser.parse_args()
    guarded(lambda: _run(options.suites, options.points, options.repeats, options.out))
