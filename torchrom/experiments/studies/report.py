"""What a study writes: figures, the numbers behind them as CSV, and its part of the report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchrom import Grid, TiledBasis, plotting
from torchrom.experiments.cases import Case, open_case
from torchrom.experiments.config.composing import composed
from torchrom.experiments.config.settings import Settings
from torchrom.experiments.results.folder import Folder
from torchrom.experiments.results.logs import csv_text
from torchrom.experiments.runtime import console
from torchrom.plotting import Panel, style


class Section:
    def __init__(self, name: str, description: str, folder: Path, overrides: Sequence[str]) -> None:
        self.name, self.folder, self.overrides = name, folder / name, overrides
        self.files = Folder(self.folder, "--out")
        title, *rest = (line.strip() for line in description.splitlines())
        self._text = [f"## {title.rstrip('.')}", " ".join(rest).strip()]
        if overrides:
            self._text.append(f"Run with `{' '.join(overrides)}`, which is not the standard case.")

    def case(self, problem: str, *overrides: str) -> Case:
        """The problem and its snapshots, from the cache that the command line uses too."""
        case = open_case(
            Settings(composed(f"problem={problem}", "device=cpu", *overrides, *self.overrides), check=True)
        )
        case.solve()
        return case

    def table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        self.files.write_text(f"{name}.csv", csv_text(rows))
        keys = list(dict.fromkeys(key for row in rows for key in row))
        cells = [
            [f"{v:.3g}" if isinstance(v := row.get(key), float) else console.number(v) for key in keys]
            for row in rows
        ]
        self._text.append(
            "\n".join(f"| {' | '.join(line)} |" for line in (keys, ["---"] * len(keys), *cells))
        )

    def chart(self, name: str, caption: str, *panels: Panel, **layout: Any) -> None:
        rows = [
            {
                "panel": panel.title or panel.ylabel,
                "curve": curve.name,
                "x name": panel.xlabel,
                "x": x,
                "y": y,
            }
            for panel in panels
            for curve in panel.curves
            for x, y in zip(style.numbers(curve.x), style.numbers(curve.y), strict=True)
            if np.isfinite(y)
        ]
        self.files.write_text(f"{name}.csv", csv_text(rows))
        self._figure(name, caption, plotting.chart(*panels, **layout))

    def fields(
        self, name: str, caption: str, named: Mapping[str, Tensor], grid: Grid, **options: Any
    ) -> None:
        self._columns(name, dict(zip("xyz", grid.points(), strict=False)) | dict(named))
        self._figure(name, caption, plotting.fields(named, grid, **options))

    def space_time(self, name: str, caption: str, named: Mapping[str, Tensor], case: Case) -> None:
        grid, times = case.snapshots.grid, case.snapshots.times
        t, x = torch.meshgrid(times, grid.coordinates(0), indexing="ij")
        every = max(1, len(times) // 100)
        self._columns(name, {key: values[::every] for key, values in {"t": t, "x": x, **named}.items()})
        self._figure(name, caption, plotting.space_time(named, grid, times, case.windows))

    def modes(self, name: str, caption: str, named: Mapping[str, TiledBasis], count: int) -> None:
        for method, basis in named.items():
            places = dict(zip("xyz", Grid(basis.tiling.tile_shape).points(), strict=False))
            values = {f"mode {n}": mode for n, mode in enumerate(basis.modes[:count], start=1)}
            self._columns(f"{name}_{method}", {f"{key} in cells": x for key, x in places.items()} | values)
        self._figure(name, caption, plotting.modes(named, count))

    def _columns(self, name: str, columns: Mapping[str, Tensor]) -> None:
        values = np.stack([style.numbers(column).ravel() for column in columns.values()], 1)
        header = ",".join(style.label(key).replace(",", "") for key in columns)
        with self.files.writing(f"{name}.csv") as temporary:
            np.savetxt(temporary, values, "%.7g", ",", header=header, comments="", encoding="utf-8")

    def _figure(self, name: str, caption: str, figure: Figure) -> None:
        for suffix, dpi in (("png", 150), ("pdf", 200)):
            with self.files.writing(f"{name}.{suffix}") as path:
                plotting.save_figure(figure, path, dpi=dpi)
        self.picture(f"{name}.png", caption)

    def picture(self, file: str, caption: str) -> None:
        self._text.append(f"![{caption}]({self.name}/{self.files.written[file].name})\n\n*{caption}*")

    def write(self) -> None:
        self.files.write_text("section.md", "\n\n".join(filter(None, self._text)) + "\n")


def reserve_report(folder: Path, names: Sequence[str]) -> None:
    """Refuse a folder in which these studies could not write their text."""
    Folder(folder, "--out").reserve(["report.md"])
    for name in names:
        Folder(folder / name, "--out").reserve(["section.md"])


def write_report(folder: Path, names: Sequence[str]) -> None:
    """Join the sections of all studies that have been run into this folder."""
    head = (
        "# torchrom's studies\n\nThe paper is van Gastelen, Edeling and Sanderse, arXiv:2409.08793. "
        f"Each figure has its data beside it as CSV. Times are from {console.hardware()}.\n"
    )
    paths = (folder / name / "section.md" for name in names)
    sections = [path.read_text(encoding="utf-8", errors="replace") for path in paths if path.exists()]
    Folder(folder, "--out").write_text("report.md", "\n".join([head, *sections]))
