"""Timings of torchrom and its peers: `python scripts/benchmark.py`."""

import argparse
import json
from pathlib import Path

import psutil
import torch

from torchrom._checks import whole_number
from torchrom._files import write_text
from torchrom.errors import InputError
from torchrom.experiments.benchmark import against_peers, scaling
from torchrom.experiments.cli import guarded
from torchrom.experiments.runtime import console

SUITES = {
    "peers": against_peers.run,
    "asymmetric": against_peers.without_symmetry,
    "growth": scaling.growth,
    "streaming": scaling.streaming,
}


def _run(names: list[str], points: int, repeats: int, path: Path) -> None:
    if unknown := [name for name in names if name not in SUITES]:
        raise InputError(f"Unknown suite {unknown[0]!r}. Choose from {', '.join(SUITES)}.")
    whole_number("--points", points, 64)
    whole_number("--repeats", repeats)
    hardware = f"{console.hardware()}, {psutil.virtual_memory().total / 2**30:.0f} GiB"
    console.say(f"{hardware}. Medians of {repeats}, float64.")
    results = {}
    for name in names or SUITES:
        with torch.no_grad():
            results[name] = SUITES[name](points, repeats)
        for title, rows in results[name].items():
            keys = list(dict.fromkeys(key for row in rows for key in row))
            console.say(title)
            console.table(keys, ([row.get(key) for key in keys] for row in rows))
        write_text(
            path,
            json.dumps({"hardware": hardware, "points": points, **results}, indent=2, ensure_ascii=False),
        )
    console.say(f"Results: {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Time torchrom and its peers in turn, on the same work.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)}; by default, all")
    parser.add_argument("--repeats", type=int, default=7, help="default: %(default)s")
    parser.add_argument(
        "--points", type=int, default=256, help="per axis, in the base case (default: %(default)s)"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("outputs/benchmark.json"), help="default: %(default)s"
    )
    options = parser.parse_args()
    guarded(lambda: _run(options.suites, options.points, options.repeats, options.out))
