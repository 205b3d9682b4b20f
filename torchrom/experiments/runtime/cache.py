"""Results on disk that runs share. An entry is named by a hash of everything that determines it.

Entries are written atomically and carry a checksum, and a lock lets one process compute while others wait.
So parallel jobs, a killed run or a damaged file cost time, and never give wrong data.
"""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from torch import Tensor

from torchrom import __version__
from torchrom._files import leftovers
from torchrom._tensor_files import raw_bytes, read_tensors, write_tensors
from torchrom.errors import InputError
from torchrom.experiments.runtime import console


def fingerprint(settings: Any, tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256(json.dumps([__version__, settings], sort_keys=True, default=repr).encode())
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(raw_bytes(tensor))
    return digest.hexdigest()[:24]


def cached(path: Path, compute: Callable[[], dict[str, Tensor]]) -> tuple[dict[str, Tensor], float, bool]:
    """The entry's tensors, the seconds that computing them took, and whether they were there already."""
    name = f"{path.parent.name}/{path.name}"

    def read() -> tuple[dict[str, Tensor], float, bool] | None:
        with suppress(InputError):
            tensors, description = read_tensors(path)
            if description.get("name") == name:
                return tensors, description["seconds"], True
        return None

    if found := read():
        return found
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if found := read():
            return found
        for leftover in leftovers(path):
            leftover.unlink()
        start = console.clock()
        tensors = compute()
        seconds = console.clock() - start
        write_tensors(path, tensors, {"name": name, "seconds": seconds})
    return tensors, seconds, False
