"""Runs that span several processes: which one reports, and starting the others with Lightning Fabric."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist

from torchrom._checks import whole_number
from torchrom.errors import InputError, TorchromError
from torchrom.experiments.config.composing import plain
from torchrom.experiments.config.settings import Settings


class HelperDone(BaseException):
    """Ends the run in a process that was only there to share the work."""


def is_main(settings: Settings) -> bool:
    """A run that asks for one process is the main one, whatever rank a batch system gave it."""
    config = settings.config
    section = config.trainer if config.task == "train" else config.fabric
    ranks = (os.environ.get(name, "0") for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))
    return (section.devices, section.num_nodes) == (1, 1) or all(rank == "0" for rank in ranks)


def count_processes(settings: Settings, section: str) -> int:
    node = settings.config[section]
    devices = len(listed) if isinstance(listed := plain(node.devices), list) else listed
    return whole_number(f"{section}.devices", devices) * whole_number(f"{section}.num_nodes", node.num_nodes)


def check_processes(settings: Settings, sweeping: bool) -> None:
    if max(count_processes(settings, section) for section in ("fabric", "trainer")) > 1 and sweeping:
        raise InputError(
            "A point of a sweep runs in one process. Use hydra/launcher=parallel to run several."
        )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's advice, which is about large data loaders and accelerators that are not there."""
    import lightning  # noqa: F401  (Importing it sets the levels of its loggers.)
    from lightning.fabric.utilities.warnings import PossibleUserWarning

    for name in ("lightning", "lightning.fabric", "lightning.pytorch"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", r".*isinstance\(treespec, LeafSpec\)")
        yield


@contextmanager
def sharing_the_work(settings: Settings) -> Iterator[None]:
    """Within this block `torch.distributed` is up if `fabric` asks for it. Only the main process goes on."""
    if count_processes(settings, "fabric") == 1:
        yield
        return
    from lightning import Fabric

    with quiet_lightning():
        fabric = Fabric(accelerator=settings.device.type, strategy="ddp", **plain(settings.config.fabric))
        fabric.launch()
    settings.settle_device(fabric.device)
    try:
        yield
        fabric.barrier()
    except RuntimeError as error:
        if isinstance(error, TorchromError) or not (
            isinstance(error, dist.DistError) or "gloo" in str(error)
        ):
            raise
        raise TorchromError(
            "Another process of this job died, so nothing was saved. See its output."
        ) from None
    finally:
        dist.destroy_process_group()
    if not fabric.is_global_zero:
        raise HelperDone
