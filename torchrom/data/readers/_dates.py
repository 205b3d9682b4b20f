"""Dates, and times that are counted from one, as in `days since 2001-01-01`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from torchrom.data.readers._contents import Axis

_UNITS = {
    "nanosecond ns": 1e-9,
    "microsecond us": 1e-6,
    "millisecond ms msec": 1e-3,
    "second sec s": 1,
    "minute min": 60,
    "hour hr h": 3600,
    "day d": 86400,
}
_SECONDS = {name + end: size for names, size in _UNITS.items() for name in names.split() for end in ("s", "")}
_MONTHS = "january february march april may june july august september october november december"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(?P<a>[a-z]+|\d{1,4})(?:st|nd|rd|th)?[-/. ]+"
    r"(?P<b>[a-z]+|\d\d?)(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{1,4})"
    r"|(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d))"
    r"(?:[t ,_]+(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:[.,]\d*)?))?)?"
    r" ?(?P<half>[ap]m)?)?"
    r" *(?:z|utc|gmt)? *(?:(?P<sign>[-+]?)(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)


def _month(word: str) -> int:
    named = (number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(word))
    return int(word) if word.isdigit() else next(named, 0) * (len(word) > 2)


def _parse(word: str, order: str) -> tuple[tuple[int, int, int], timedelta] | None:
    """The day and the time since its start in UTC. `order` applies if the year and the month do not show."""
    match = _DATE.fullmatch(word.strip().lower())
    if match is None:
        return None
    parts = [match[key] for key in (("a", "b", "c") if match["a"] else ("year", "month", "day"))]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif order != "ymd":
        order = "mdy" if parts[0].isalpha() else "dmy" if parts[1].isalpha() else order
        if len(parts[2]) != 4:
            return None
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if not (year + day).isdigit():
        return None
    hour, minute, second, hours, minutes = (
        float((match[key] or "0").replace(",", "."))
        for key in ("hour", "minute", "second", "hours", "minutes")
    )
    hour = hour % 12 + 12 * (match["half"] == "pm") if match["half"] else hour
    zone = timedelta(hours=hours, minutes=minutes) * (-1 if match["sign"] == "-" else 1)
    return (int(year), _month(month), int(day)), timedelta(hours=hour, minutes=minute, seconds=second) - zone


def _date(word: str, order: str) -> datetime | None:
    with suppress(ValueError):
        if parsed := _parse(word, order):
            return datetime(*parsed[0]) + parsed[1]
    return None


def parse_dates(words: Sequence[str]) -> list[datetime | None]:
    """Dates in UTC. `01/02/2024` is None, unless others such as `25/02/2024` show which part is the day."""
    one, other = ([_date(word, order) for word in words] for order in ("dmy", "mdy"))
    if one == other or one.count(None) != other.count(None):
        return min(one, other, key=lambda dates: dates.count(None))
    return [date if date == rival else None for date, rival in zip(one, other, strict=True)]


def in_unit(time: Axis, unit: str) -> np.ndarray | None:
    """The times in another unit and from another origin, or None if they cannot be converted."""
    if time.values is None or time.unit == unit:
        return time.values
    with suppress(ImportError, KeyError, TypeError, ValueError):
        (step, origin), (new_step, new_origin) = _parse_unit(time.unit), _parse_unit(unit)
        if origin is not None or new_origin is not None:
            if isinstance(origin, datetime) != isinstance(new_origin, datetime):
                origin, new_origin = _parse_unit(time.unit, True)[1], _parse_unit(unit, True)[1]
            return (time.values.astype(float) * step + (origin - new_origin).total_seconds()) / new_step
        return time.values.astype(float) * step / new_step
    return None


def _parse_unit(unit: str, any_year: bool = False) -> tuple[float, Any]:
    """A calendar other than the usual one follows the unit in brackets."""
    step, since, rest = unit.lower().partition(" since ")
    origin, _, calendar = rest.removesuffix(")").partition(" (")
    if not since:
        return _SECONDS[step.strip()], None
    if (parsed := _parse(origin, "ymd")) is None:
        raise ValueError(origin)
    day, clock = parsed
    if not (calendar or any_year) and day[0] > 1582:
        return _SECONDS[step.strip()], datetime(*day) + clock
    import cftime

    return _SECONDS[step.strip()], cftime.datetime(*day, calendar=calendar or "standard") + clock
