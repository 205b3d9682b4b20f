"""How much memory this process may still take, and how to take much of it quickly."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
import torch

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
#: Per version of cgroups: the files of the limit and the use, and the prefix of the totals in memory.stat.
_VERSION_2 = ("memory.max", "memory.current", "")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def available_memory(device: torch.device | str = "cpu") -> int:
    """Free bytes on a device, within the limits of a container, a batch job and `ulimit`."""
    if torch.device(device).type == "cuda":
        reserve = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + reserve
    return max(0, min(psutil.virtual_memory().available, *_left_by_cgroups(), *_left_by_ulimit(), 2**63))


def gigabytes(size: float) -> str:
    """Short at any size."""
    return f"{min(size, 10**300) / 1e9:,.3g} GB" if size < 1e12 or size >= 1e15 else f"{size / 1e9:,.0f} GB"


def _left_by_cgroups() -> Iterator[int]:
    """A limit may be on the process's own group or on any above it, as SLURM's is."""
    lines = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text(encoding="utf-8", errors="replace").splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            root, files = (_CGROUPS / "memory", _VERSION_1) if controllers else (_CGROUPS, _VERSION_2)
            group = PurePosixPath(name.lstrip("/"))
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # A group without a limit has no file, or says "max".
                    yield _left_in(root / level, *files)


def _left_in(group: Path, limit: str, use: str, prefix: str) -> int:
    most = int((group / limit).read_bytes())
    try:
        used = int((group / use).read_bytes())
        parts = dict(line.split() for line in (group / "memory.stat").read_text("ascii").splitlines())
    except OSError:
        return most - psutil.Process().memory_info().rss
    # Cached files count as used, but the kernel gives them up.
    return most - used + sum(int(parts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


def _left_by_ulimit() -> Iterator[int]:
    """`ulimit -v` and `ulimit -d`, on the systems that enforce them."""
    process = psutil.Process()
    for name, use in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            yield limit - getattr(process.memory_info(), use)
