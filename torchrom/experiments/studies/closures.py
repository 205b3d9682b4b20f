"""Closures over three seeds, beside the plain model with more modes."""

import statistics
from typing import Any

import torch

from torchrom.experiments.config.composing import composed
from torchrom.experiments.config.settings import Settings
from torchrom.experiments.results.record import Record
from torchrom.experiments.studies.report import Section
from torchrom.experiments.tasks.simulate import evaluate, prepare
from torchrom.experiments.tasks.train import step_seconds, train

_SEEDS = (0, 1, 2)


def _study(
    section: Section, overrides: str, modes: int, more: tuple[int, ...], errors: tuple[str, ...]
) -> None:
    def start(name: str, *extra: str) -> tuple[Settings, Record]:
        settings = Settings(
            composed("task=train", *overrides.split(), *extra, *section.overrides), check=True
        )
        return settings, Record(section.folder / name, settings)

    runs = []
    for seed in _SEEDS:
        settings, record = start(f"seed{seed}", f"q={modes}", f"seed={seed}")
        record.begin()
        with torch.enable_grad():
            train(settings, record)
        runs.append(record.finish("ok"))
    keys = [*errors, "seconds_training", "mean_energy", "mean_enstrophy"]
    section.table(
        "seeds",
        [{"seed": s} | {k: run[k] for k in keys if k in run} for s, run in zip(_SEEDS, runs, strict=True)],
    )

    rows: list[dict[str, Any]] = [{"model": f"q = {modes} with the closure"}]
    rows[0] |= {key: statistics.mean(run[key] for run in runs) for key in errors}
    rows[0]["ms per step"] = 1e3 * statistics.median(run["seconds_per_step"] for run in runs)
    for count in (modes, *more):
        settings, record = start("plain", f"q={count}")
        case, built = prepare(settings, record)
        scores = evaluate(case, built.model, record, brief=True)
        seconds = step_seconds(built.model, built.model.basis.encode(case.split.train[-1]))
        rows.append(
            {"model": f"q = {count}", **{key: scores[key] for key in errors}, "ms per step": 1e3 * seconds}
        )
    section.table("against_more_modes", rows)


def advection1d(section: Section) -> None:
    """A stencil closure for L-POD in 1D."""
    _study(
        section,
        "problem=advection1d rom=lpod closure=stencil",
        6,
        (8, 10),
        ("solution_error", "solution_error_test"),
    )


def advection2d(section: Section) -> None:
    """A stencil closure for L-POD in 2D."""
    _study(
        section,
        "problem=advection2d rom=lpod closure=stencil",
        10,
        (15, 20),
        ("solution_error", "solution_error_test"),
    )


def kolmogorov(section: Section) -> None:
    """A convolutional closure for LO-POD of Kolmogorov flow."""
    _study(
        section,
        "problem=kolmogorov closure=conv",
        16,
        (24, 32, 50),
        ("velocity_error_t1", "velocity_error_t2"),
    )
