"""A run's folder: the resolved config, metrics.json, the logs and the figures."""

import csv
import io
import json
import math
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import OmegaConf

from torchrom._files import write_text
from torchrom.experiments.config.composing import plain
from torchrom.experiments.config.settings import Settings
from torchrom.experiments.runtime import console
from torchrom.experiments.runtime.processes import act_as_first

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Every run declares all of these to TensorBoard, which takes its columns from whichever run it reads first.
#: It starts by showing five metrics, and the five hyperparameters that come first in the alphabet.
HYPERPARAMETERS = (
    "method",
    "I",
    "q",
    "dt",
    "integrator",
    "window",
    "test_case",
    "trained_closure",
    "seed",
    "status",
)
COLUMNS = (
    "solution_error",
    "gradient_error",
    "projection_error_validation",
    "dof",
    "seconds_online",
    "solution_error_test",
    "projection_error_test",
    "energy_drift",
    "nnz",
    "seconds_offline",
    "velocity_error_t2",
    "solution_error_without_closure",
)
MODEL_FILE = "model.safetensors"
_RESULTS = ("metrics.json", "config.yaml", MODEL_FILE)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


class Record:
    """Collects the results while a task runs, and writes them at its end."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder, self.settings = folder, settings
        self.metrics: dict[str, Any] = {}
        self._series: list[tuple[int, dict[str, float]]] = []
        self._figures: list[Path] = []
        self._loggers: list[Any] = []

    def set_aside(self) -> None:
        """Rename the results of an earlier run in this folder. A failure must neither claim nor lose them."""
        if (self.folder / MODEL_FILE).exists():
            for name in _RESULTS:
                with suppress(FileNotFoundError):
                    (self.folder / name).replace(self.folder / f"previous_{name}")

    def add(self, **metrics: Any) -> None:
        self.metrics |= metrics

    def add_series(self, columns: Mapping[str, Iterable[float]]) -> None:
        """Values over time. A row's number is its step in the loggers."""
        rows = zip(*columns.values(), strict=True)
        self._series += [
            (step, dict(zip(columns, map(float, row), strict=True))) for step, row in enumerate(rows)
        ]

    def add_figure(self, name: str, figure: "Figure") -> None:
        from torchrom.plotting import save_figure

        self._figures.append(self.folder / "figures" / f"{name}.png")
        save_figure(figure, self._figures[-1])

    def loggers(self) -> list[Any]:
        """Lightning's TensorBoard and CSV loggers. Importing them takes seconds, so a bad run never does."""
        from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

        if not self._loggers:
            act_as_first(self.settings)
            shutil.rmtree(self.folder / "csv", ignore_errors=True)
            board = TensorBoardLogger(self.folder, name="", version="", default_hp_metric=False)
            self._loggers = [
                board,
                CSVLogger(self.folder, name="csv", version="", flush_logs_every_n_steps=10**6),
            ]
        return self._loggers

    def _chosen(self) -> dict[str, Any]:
        """I, q and dt, as far as they apply and were settled."""
        config = self.settings.config
        values = {
            key: plain(config[key]) for key in ("I", "q", "dt") if (key, config.task) != ("dt", "project")
        }
        return {key: value for key, value in values.items() if isinstance(value, int | float | list)}

    def _hyperparameters(self, status: str) -> dict[str, Any]:
        config, names = self.settings.config, self.settings.names
        values: dict[str, Any] = (
            names | self._chosen() | {"method": names["rom"], "seed": config.seed, "status": status}
        )
        values["test_case"], values["trained_closure"] = names["problem"], names["closure"]
        if isinstance(values.get("I"), list):
            values["I"] = "x".join(map(str, values["I"]))
        values["window"] = values["window"] if config.rom.get("overlap") else "none"
        values["integrator"] = "none" if config.task == "project" else values["integrator"]
        return {key: values[key] for key in HYPERPARAMETERS if isinstance(values.get(key), int | float | str)}

    def finish(self, status: str, message: str | None = None, *, log: bool = True) -> dict[str, Any]:
        """Write everything. metrics.json comes last, so that its presence marks a finished run."""
        found = {"status": status, **self._chosen(), **self.metrics, "message": message}
        result = {
            k: v for k, v in found.items() if v is not None and (not isinstance(v, float) or math.isfinite(v))
        }
        hyperparameters = self._hyperparameters(status)
        write_text(self.folder / "config.yaml", OmegaConf.to_yaml(self.settings.config))
        write_text(self.folder / "hyperparameters.json", json.dumps(hyperparameters, indent=2) + "\n")
        if log:
            self._log(hyperparameters, {k: v for k, v in result.items() if k in self.metrics})
        write_text(self.folder / "metrics.json", json.dumps(result, indent=2, default=str) + "\n")
        for name in _RESULTS if status == "ok" else ():
            (self.folder / f"previous_{name}").unlink(missing_ok=True)
        return result

    def _log(self, hyperparameters: dict[str, Any], final: dict[str, float]) -> None:
        import numpy as np
        from PIL import Image
        from tensorboard.plugins.hparams import summary_v2 as hp

        board, sheet = self.loggers()
        columns = hp.hparams_config_pb(
            [hp.HParam(n) for n in HYPERPARAMETERS], [hp.Metric(n) for n in COLUMNS]
        )
        writer = board.experiment._get_file_writer()
        writer.add_summary(columns)
        # TensorBoard averages runs with one trial id, as equally named points of two sweeps would have.
        trial = f"{self.folder.name} in {self.folder.resolve().parent}"
        writer.add_summary(hp.hparams_pb(hyperparameters, trial_id=trial))
        sheet.log_hyperparams(hyperparameters)
        for logger in (board, sheet):
            for step, row in [*self._series, (0, final)]:
                logger.log_metrics(row, step)
        for path in self._figures:
            with Image.open(path) as image:
                board.experiment.add_image(
                    f"figures/{path.stem}", np.asarray(image.convert("RGB")), dataformats="HWC"
                )
        for logger in (board, sheet):
            logger.finalize("success")

    def summarize(self, result: Mapping[str, Any]) -> None:
        names = self.settings.names
        shown = {key: value for key, value in self._hyperparameters("ok").items() if value != "none"}
        keys = [key for key in ("I", "q", "dt", "integrator", "window", "trained_closure") if key in shown]
        console.say(
            f"\n{names['problem']}, {names['rom']}: "
            + ", ".join(f"{k}={console.number(shown[k])}" for k in keys)
        )
        rows = []
        for name in ("solution_error", "projection_error"):
            parts = [result.get(f"{name}{part}") for part in ("", "_train", "_validation", "_test")]
            if any(part is not None for part in parts):
                rows.append((name.replace("_", " "), *parts))
        console.table(("", "all", "train", "validation", "test"), rows)
        hidden = (
            "status",
            "I",
            "q",
            "dt",
            *(
                f"{n}_error{p}"
                for n in ("solution", "projection")
                for p in ("", "_train", "_validation", "_test")
            ),
        )
        others = [(key.replace("_", " "), value) for key, value in result.items() if key not in hidden]
        if result.get("seconds_fom") and result.get("seconds_online") and "velocity_error_t1" not in result:
            others.append(("speed-up, online", f"{result['seconds_fom'] / result['seconds_online']:.3g} ×"))
        console.table(("", ""), others)
        say_where(self.folder)


def say_where(folder: Path) -> None:
    console.say(f"Outputs: {folder}\nView them with: tensorboard --logdir {folder}")
