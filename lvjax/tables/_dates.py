"""Dates and clock times as numbers."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import InputError, brief
from ._numerals import to_number
from ._reading import DATE_ORDERS, Reading

_TRIPLE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?:,?[ T] *(\d{1,2}:.*))?")
_COMPACT = re.compile(r"((?:1[6-9]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_MONTH = re.compile(r"(\d{4})[-/](\d\d?)|(\d\d?)/(\d{4})")
_NAMED = re.compile(r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d")
_CLOCK = re.compile(
    r"(-)?(?:(\d+) days?,? |(\d+)\.(?=\d\d:\d\d:))?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
)
_EPOCH = datetime.datetime(2000, 1, 1)
# A spreadsheet counts days from the end of 1899. These are in 1927, 2173 and 2000.
SERIALS = (10_000, 100_000)
_SERIAL_OF_EPOCH = 36_526


def is_date(text: str) -> bool:
    """Whether `text` looks like a date, or a clock time."""
    shaped = any(pattern.fullmatch(text) for pattern in (_TRIPLE, _MONTH, _CLOCK))
    return shaped or (bool(_NAMED.search(text)) and _seconds(text, "dmy") is not None)


def is_compact_date(text: str) -> bool:
    """Whether `text` is like 20240131."""
    return bool(_COMPACT.fullmatch(text))


def serial(text: str) -> float | None:
    """The number in `text`, if it could be a spreadsheet's count of days, such as 45361.5."""
    numbers = (to_number(text, mark) for mark in ".,")
    return next((n for n in numbers if n is not None and SERIALS[0] <= n < SERIALS[1]), None)


def hours(text: str) -> float | None:
    """A clock time or a duration, such as 36:30 or 1:30:00. Zero needs no unit."""
    if not (match := _CLOCK.fullmatch(text)):
        return 0.0 if to_number(text, ".") == 0 else None
    sign, *parts = match.groups()
    sizes = zip(parts, (24, 24, 1, 1 / 60, 1 / 3600), strict=True)
    return (-1 if sign else 1) * sum(float(part or 0) * size for part, size in sizes)


def _seconds(text: str, order: str) -> float | None:
    """Since 2000 began. `order` matters only where the year does not come first in full."""
    with contextlib.suppress(ValueError, OverflowError):
        if match := _TRIPLE.fullmatch(text):
            first, _, second, third, clock = match.groups()
            part = dict(
                zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True)
            )
            if len(part["y"]) not in (2, 4):
                return None
            year = int(part["y"])
            year += (2000 if year < 69 else 1900) * (len(part["y"]) == 2)
            moment = datetime.datetime(year, int(part["m"]), int(part["d"]))
            moment = _with_clock(moment, clock) if clock else moment
        elif match := _COMPACT.fullmatch(text):
            moment = datetime.datetime(int(match[1]), int(match[2]), int(match[3]))
        elif match := _MONTH.fullmatch(text):
            moment = datetime.datetime(int(match[1] or match[4]), int(match[2] or match[3]), 1)
        elif (days := serial(text)) is not None:
            return round((days - _SERIAL_OF_EPOCH) * 86_400, 3)
        elif _NAMED.search(text):
            moment = _parsed(text, _EPOCH)
        else:
            return None
        offset = moment.utcoffset() or datetime.timedelta()
        return (moment.replace(tzinfo=None) - offset - _EPOCH).total_seconds()
    return None


def _with_clock(day: datetime.datetime, clock: str) -> datetime.datetime:
    with contextlib.suppress(ValueError):
        return datetime.datetime.combine(day, datetime.time.fromisoformat(clock))
    return _parsed(clock, day)


def _parsed(text: str, default: datetime.datetime) -> datetime.datetime:
    import dateutil.parser

    return dateutil.parser.parse(text, default=default, dayfirst=True)


def seconds(
    texts: Sequence[str], reading: Reading, place: Callable[[int], str]
) -> tuple[np.ndarray, str]:
    """Dates, as seconds since 2000 began. One order of day and month must hold for them all.

    A text that is no date gives NaN. Also returns what such a text must be, for a message.
    """
    open_ones = [m for text in texts if (m := _TRIPLE.fullmatch(text)) and len(m[1]) < 4]
    # Nobody writes the month first with dots.
    dotted = all(match[2] == "." for match in open_ones)
    orders = [reading.dates] if reading.dates else ["dmy"] if dotted else list(DATE_ORDERS)
    readings = {order: np.array([_seconds(t, order) for t in texts], float) for order in orders}
    whole = {order: found for order, found in readings.items() if not np.isnan(found).any()}
    if not whole:
        order = min(readings, key=lambda order: np.isnan(readings[order]).sum())
        bad = np.flatnonzero(np.isnan(readings[order])).tolist()
        how = f" in the order {order}" * any(_TRIPLE.fullmatch(texts[i]) for i in bad if open_ones)
        return readings[order], f"a date{how}"
    first, *others = whole.values()
    differs = np.any([other != first for other in others] or [[False]], axis=0)
    if differs.any():
        at = int(np.argmax(differs))
        choices = " or ".join(reading.option("dates", order) for order in whole)
        raise InputError(
            f"{place(at)} is {brief(texts[at])}, and the order of day, month and year in these "
            f"dates is ambiguous. Give {choices}."
        )
    return first, "a date"
