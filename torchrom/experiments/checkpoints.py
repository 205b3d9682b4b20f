"""Checkpoints that survive a kill, and that carry the best weights so far into a resumed run."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchrom._files import atomic_path
from torchrom.errors import InputError, InstabilityError

_MONITOR = "validation/error"


class AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)


class KeepBest(Callback):
    """Lightning forgets the best checkpoint when a run resumes in another folder. This state does not."""

    def __init__(self, folder: Path, identity: str) -> None:
        self._folder, self._identity, self._error = folder, identity, math.inf
        self._weights: dict[str, torch.Tensor] = {}

    def callbacks(self) -> list[Callback]:
        common: dict[str, Any] = {"enable_version_counter": False, "save_on_train_epoch_end": True}
        return [
            self,
            ModelCheckpoint(self._folder, "best", monitor=_MONITOR, **common),
            ModelCheckpoint(self._folder, "last", **common),
        ]

    def check(self, checkpoint: Path) -> None:
        """Refuse to resume from a run of another model, whose weights may well have the same shapes."""
        stored = torch.load(checkpoint, map_location="cpu", weights_only=True).get("callbacks", {})
        if stored.get(self.state_key, {}).get("identity") != self._identity:
            raise InputError(
                f"{checkpoint} is of another model or closure. Resume with the settings of that run."
            )

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking and (error := float(trainer.callback_metrics[_MONITOR])) < self._error:
            self._error, self._weights = (
                error,
                {k: v.detach().cpu().clone() for k, v in module.state_dict().items()},
            )

    def state_dict(self) -> dict[str, Any]:
        return {"error": self._error, "weights": self._weights, "identity": self._identity}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._error, self._weights = state["error"], state["weights"]

    def restore(self, module: LightningModule) -> float:
        """Give the module its best weights, and return their validation error."""
        if not self._weights:
            raise InstabilityError("No epoch gave a finite validation error. Lower train.learning_rate.")
        module.load_state_dict(self._weights)
        return self._error


def stopping_early(patience: int) -> EarlyStopping:
    return EarlyStopping(_MONITOR, patience=patience)
