"""Hands what a Trainer logs to the run's logs."""

import time
from typing import Any

from lightning.pytorch.loggers import Logger

from torchrom.experiments.results.logs import Logs

_SECONDS_BETWEEN_SAVES = 10


class RunLogger(Logger):
    """`logs` is None in a process that only shares the work."""

    name = "torchrom"
    version = ""

    def __init__(self, logs: Logs | None) -> None:
        super().__init__()
        self._logs, self._saved = logs, time.monotonic()

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run logs its own at its end, when all of them are settled."""

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        if self._logs:
            self._logs.add_scalars(metrics, step or 0)

    def save(self) -> None:
        if time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES:
            self.finalize("running")

    def finalize(self, status: str) -> None:
        if self._logs:
            self._logs.save()
        self._saved = time.monotonic()
