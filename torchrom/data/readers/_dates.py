"""Dates, and times that are counted from one, as in `days since 2001-01-01`."""

import re
from datetime import UTC, datetime

import numpy as np

from torchrom.data.readers._contents import Axis

_SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86400,
}


def parse_date(word: str) -> datetime | None:
    """A date with the year first, the only order that cannot be mistaken. Without a zone it is in UTC."""
    iso = re.sub(r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)", lambda m: f"{m[1]}-{m[2]:0>2}-{m[3]:0>2}", word)
    try:
        date = datetime.fromisoformat(iso.removesuffix(" UTC"))
    except ValueError:
        return None
    return date.astimezone(UTC) if date.tzinfo else date.replace(tzinfo=UTC)


def in_unit(time: Axis, unit: str) -> np.ndarray | None:
    """The times in another unit and from another origin, or None if they cannot be converted."""
    if time.values is None or time.unit == unit:
        return time.values
    old, new = _parse_unit(time.unit), _parse_unit(unit)
    if old is None or new is None:
        return None
    return (time.values.astype(float) * old[0] + (old[1] - new[1]).total_seconds()) / new[0]


def _parse_unit(unit: str) -> tuple[float, datetime] | None:
    step, _, origin = unit.partition(" since ")
    seconds, date = _SECONDS.get(step.lower().removesuffix("s")), parse_date(origin)
    return (seconds, date) if seconds and date else None
