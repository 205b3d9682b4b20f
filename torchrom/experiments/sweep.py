"""The end of a sweep: one table of all points, and a plot of error against cost."""

import json
import os
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchrom.experiments.cli import fail
from torchrom.experiments.results.folder import LEDGER, Folder, clash, is_signed
from torchrom.experiments.results.logs import csv_text
from torchrom.experiments.results.record import say_where
from torchrom.experiments.runtime import console

_SHOWN = ("method", "I", "q", "dt", "status", "dof")
_OPTION = "hydra.sweep.dir"
_COSTS = {"seconds_online": "online time (s)", "dof": "unknowns"}


class SweepSummary(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        # Hydra is about to write this file, and would turn any exception but an exit into a warning.
        if os.path.lexists(record := folder / "multirun.yaml") and not is_signed(record):
            fail(str(clash(record, _OPTION)))
        self._earlier = _finished(folder)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        points = [path.parent for path, _ in sorted(_finished(folder) - self._earlier, key=_order)]
        if not (rows := [_row(point, folder) for point in points]):
            return
        files = Folder(folder, _OPTION)
        files.write_text("sweep.csv", csv_text(rows))
        error = next(
            (
                key
                for key in ("forecast_error", "solution_error", "projection_error_validation")
                if any(key in row for row in rows)
            ),
            "projection_error_train",
        )
        keys = [key for key in (*_SHOWN, error, "seconds_online") if any(key in row for row in rows)]
        console.table(
            [key.replace("_", " ") for key in keys], ([row.get(key) for key in keys] for row in rows)
        )
        if scored := [row for row in rows if error in row]:
            with files.writing("error_against_cost.png") as path:
                _plot(scored, error, path)
        console.say(f"All points: {files.written['sweep.csv']}")
        say_where(folder)


def _finished(folder: Path) -> set[tuple[Path, int]]:
    found = (ledger.with_name("metrics.json") for ledger in folder.rglob(LEDGER))
    return {(path, path.stat().st_mtime_ns) for path in found if path.exists()}


def _order(point: tuple[Path, int]) -> tuple[int, str]:
    number = point[0].parent.name.rpartition("_")[2]
    return int(number) if number.isdigit() else 0, str(point[0])


def _row(point: Path, folder: Path) -> dict[str, Any]:
    """The point's name, hyperparameters, other overrides and metrics."""
    row: dict[str, Any] = {"run": str(point.relative_to(folder))}
    row |= json.loads((point / "hyperparameters.json").read_text())
    if (overrides := point / ".hydra" / "overrides.yaml").exists():
        from omegaconf import OmegaConf

        pairs = (str(item).lstrip("+").partition("=") for item in OmegaConf.load(overrides))
        row |= {key: value for key, _, value in pairs if key not in (*row, "rom")}
    return row | {k: v for k, v in json.loads((point / "metrics.json").read_text()).items() if k not in row}


def _plot(rows: list[dict[str, Any]], error: str, path: Path) -> None:
    from torchrom.plotting import Curve, Panel, chart, save_figure, style

    tilings = list(dict.fromkeys(row.get("I") for row in rows))
    groups: dict[tuple[str, Any], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault((row["method"], row.get("I")), []).append(row)

    def curve(method: str, tiling: Any, cost: str) -> Curve:
        points = [row for row in groups[method, tiling] if cost in row]
        name = style.label(method) + ("" if tiling in (None, 1) else f", I = {tiling}")
        return Curve(
            method, [p[cost] for p in points], [p[error] for p in points], name, None, tilings.index(tiling)
        )

    costs = {key: label for key, label in _COSTS.items() if any(key in row for row in rows)}
    panels = [
        Panel(label, error.replace("_", " "), [curve(*g, key) for g in groups], "xy")
        for key, label in costs.items()
    ]
    save_figure(chart(*panels, share_y=True), path)
