"""A column of dates, read in one order of day, month and year; or a question, if two will do."""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, short_repr, warn
from .dates import MONTHS, Spelling, is_winter, packed, serial, spelling
from .options import ReadOptions

_DAY, _NEVER = np.timedelta64(1, "D"), np.datetime64("NaT", "us")


class _Dates(NamedTuple):
    """One reading of a column's different cells, in the order of the rows."""

    order: str
    times: np.ndarray
    guess: str
    """What only the rows' order can confirm."""

    @property
    def days(self) -> np.ndarray:
        return (self.times - self.times[0]) / _DAY

    @property
    def rank(self) -> int:
        """How well the rows are in order: not at all for 0. Running past New Year counts less."""
        steps = np.diff(self.days)
        order = 4 if (steps >= 0).all() else 2 if (steps <= 0).all() else 0
        return order // 2 if self.passes_new_year else order

    @property
    def passes_new_year(self) -> bool:
        return "y" not in self.order and len(np.unique(self.times.astype("M8[Y]"))) > 1

    @property
    def assumed(self) -> str:
        """What dates with no year run on past, if that is not sure."""
        seen = set() if "y" in self.order else {str(day)[5:10] for day in self.times}
        february = bool(seen) and min(seen) < "02-29" < max(seen) and "02-29" not in seen
        return "New Year" if self.passes_new_year else "a February of 28 days" * february

    def shown(self, at: int, reading: ReadOptions) -> str:
        day = self.times[at].item()
        parts = {"d": day.day, "m": MONTHS[day.month - 1].title(), "y": day.year}
        words = " ".join(str(parts[part]) for part in "dmy" if part in self.order)
        return f"{words} with {reading.option('dates', self.order)}"


def dates_in(
    texts: Sequence[str], reading: ReadOptions, place: Callable[[int], str], *, headed: bool
) -> tuple[np.ndarray, str] | None:
    """NumPy's dates, or years for winters; None for plain numbers. Also what a NaT must be.

    `headed` is whether the heading says that these are dates, as numbers may then be.
    """
    cells, tight = [*map(spelling, texts)], False
    if not any(cells):
        # Every number must be a date, so the first that is none ends each attempt.
        cells = [*itertools.takewhile(bool, (serial(text, reading.epoch) for text in texts))]
        if tight := len(cells) < len(texts):
            # A program may have written 240131.0, or 240,131.
            marks = re.compile(r"[.,]0$" + r"|[., ](?=\d{3}\b)" * headed)
            texts = [marks.sub("", text) for text in texts]
            longest = max(map(len, texts))
            cells = [*itertools.takewhile(bool, (packed(text, longest) for text in texts))]
        if len(cells) < len(texts) or not (tight or headed) or reading.dates == "none":
            return None
    cells = [cell or serial(text, reading.epoch) for cell, text in zip(cells, texts, strict=True)]
    winters = [cell.fields[0] for cell in cells if cell and is_winter(cell)]
    if 1 < len(winters) == len(cells) and len(reading.dates or "") != 2:
        return _with_centuries(winters).astype(float), ""

    own = [_own_order(cell) if cell else "" for cell in cells]
    open_ones = (cell for cell, order in zip(cells, own, strict=True) if cell and not order)
    first = next((cell for cell in open_ones if cell.readings), None)
    orders = [*first.readings] if first else ["ymd"]
    given = [order for order in orders if _is_within(order, reading.dates or "")]
    orders = [order for order in orders if order == reading.dates] or given or orders
    every = [_read(cells, own, order, reading.start) for order in orders]
    if not (whole := [each for each in every if not np.isnat(each.times).any()]):
        best = min(every, key=lambda each: np.isnat(each.times).sum())
        wanted = "a date in the form of the others" + f", {best.order}" * bool(first)
        return None if tight else (best.times, wanted)
    if len(whole) > 1 and not given and first:
        whole = _sensible(whole, first, texts[cells.index(first)])
    best = whole[0]
    if best.guess and not best.rank and not (given and best.guess == "mixed"):
        raise InputError(
            _DISORDER[best.guess].format(place(0), reading.option("dates", best.order))
        )
    if best.assumed:
        warn(f"{place(0)} has no year. The dates are taken to run on past {best.assumed}.")
    full = all(len(cell.readings[best.order]["y"]) == 4 for cell in cells if cell and tight)
    unsure = tight and not (headed or given or (full and best.order == "ymd"))
    numbers = np.array(texts, float) if tight else np.zeros(0)
    as_numbers = tight and np.array_equal(best.days, numbers - numbers[0])
    if unsure and as_numbers:
        return None
    if len(whole) > 1 or unsure:
        at = int(np.argmax(best.times != whole[-1].times))
        plain = [f"a plain number with {reading.option('dates', 'none')}"] * unsure
        both = " or ".join([*(each.shown(at, reading) for each in whole), *plain])
        question = f"{place(at)} is {short_repr(texts[at])}, which could be {both}."
        if unsure or not (as_numbers or _hardly_matters(whole) or _is_usual_day(best, first)):
            raise InputError(f"{question} Choose one.")
        warn(f"{question} The first is taken.")
    return best.times, ""


_DISORDER = {
    "year": "{} has no year, and the rows are not in order of date. Add the years.",
    "century": "{} has no century, and the rows are not in order of date. Write the years in full.",
    "mixed": "{} begins dates of several forms, which are not in order. A spreadsheet may have "
    "swapped the day and the month in some. If they are right, give {}.",
}


def _own_order(cell: Spelling) -> str:
    """The order of a cell that has one reading, with its year in full. Any other has none."""
    plain = [len(parts.get("y", "")) for parts in cell.readings.values()] == [4]
    return next(iter(cell.readings)) if plain else ""


def _is_within(order: str, given: str) -> bool:
    return order == "".join(part for part in given if part in order)


def _sensible(whole: list[_Dates], first: Spelling, text: str) -> list[_Dates]:
    """The likeliest reading, and its rivals. Only the rows' order and the spelling count."""
    if len(first.fields) == 3 and (text.count(".") > 1 or not "".join(first.fields).isdecimal()):
        return whole[:1]  # nobody writes the month first with dots, or 21-Feb-15 for 2021
    best = max(whole, key=lambda each: each.rank)
    return [best] + [
        each
        for each in whole
        if (each.times != best.times).any()
        if each.rank >= best.rank
        or (each.rank and each is whole[0])
        or (len(first.fields) == 3 and "ymd" not in (each.order, best.order))
    ]


def _hardly_matters(whole: list[_Dates]) -> bool:
    """As with a day of each month, and the months themselves."""
    days = np.array([each.days for each in whole])
    monthly = len(whole[0].order) == 2 and len(days[0]) > 1
    return monthly and np.ptp(days, axis=0).max() <= np.median(np.abs(np.diff(days[0]))) / 10


def _is_usual_day(best: _Dates, first: Spelling | None) -> bool:
    """As Jan 21 is."""
    return bool(
        first and first.fields[0].isalpha() and best.order == next(iter(first.readings)) == "md"
    )


def _read(
    cells: Sequence[Spelling | None], own: list[str], order: str, start: np.datetime64 | None
) -> _Dates:
    """A cell keeps its `own` order, if any. One with other parts or another time zone gives NaT."""
    read = {}
    for number, cell in enumerate(cells):
        its = own[number] or order
        if cell and its in cell.readings:
            read.setdefault((*sorted(its), cell.zone), {})[number] = cell, cell.readings[its]
    usual = max(read.values(), key=len, default={})
    fit, kept = [*usual], [*usual.values()]
    times, guess = np.full(len(cells), _NEVER), ""
    if not kept:
        return _Dates(order, times, guess)
    month, day = (np.array([int(parts.get(part, 1)) for _, parts in kept]) for part in "md")
    if "y" in kept[0][1]:
        year = _with_centuries([parts["y"] for _, parts in kept])
        guess = "century" * bool(np.ptp(year) >= 50 and any(len(p["y"]) == 2 for _, p in kept))
    else:
        turned = _unwrapped(within := 31 * month + day, 31 * 12)
        year = (turned - within) // (31 * 12)
        leap = year[(month == 2) & (day == 29)]
        year += 2000 - leap[0] if len(leap) else 2001 - year.min()
        if start is not None:
            since = start.astype("M8[M]").astype(int) - 1
            year += 1970 + since // 12 + (month[0] - 1 < since % 12) - year[0]
        guess = "year" * bool(np.ptp(turned) >= 31 * 6)
    if len({bool(own[i]) for i in fit}) > 1 and any(len(c.fields) == 3 for c, _ in kept):
        guess = guess or "mixed"
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1) * _DAY
    clock = np.round(1e6 * np.array([cell.seconds for cell, _ in kept])).astype("m8[us]")
    real = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12) & (year > 0)
    times[fit] = np.where(real, days + clock, _NEVER)
    return _Dates(order, times, guess)


def _unwrapped(values: np.ndarray, period: int) -> np.ndarray:
    """Numbers that come round, as a count that goes on: by the shortest steps, unless they rise."""
    return values if (np.diff(values) >= 0).all() else np.unwrap(values, period=period)


def _with_centuries(texts: Sequence[str]) -> np.ndarray:
    """Years of two digits follow on from their neighbours, and are not mostly in the future."""
    written, full = np.array([*map(int, texts)]), np.array([len(text) == 4 for text in texts])
    years = _unwrapped(written % 100, 100)
    latest = (datetime.date.today().year + 1 - int(np.median(years))) // 100 * 100
    return np.where(full, written, years + ((written - years)[full][0] if full.any() else latest))
