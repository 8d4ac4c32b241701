"""A column of dates, read in one order of day, month and year.

The column is read in every order that its first ambiguous cell allows. An order is dropped if some
cell is no date in it. Of the rest, the one that puts the rows in order of time is preferred. If
two still do, the column is refused with both readings, or read with a warning where one is usual.
"""

import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from ..._errors import InputError, short_repr, warn
from .dates import MONTHS, DateSpelling, date_spelling, is_winter, packed_date, serial_date
from .options import ReadOptions

_DAY = np.timedelta64(1, "D")
_NOT_A_TIME = np.datetime64("NaT", "us")
# For a guess that the order of the rows does not confirm: the error, by what was guessed.
_UNCONFIRMED = {
    "year": "{} has no year, and the rows are not in order of date. Add the years.",
    "century": "{} has no century, and the rows are not in order of date. Write the years in full.",
    "mixed": "{} begins dates of several forms, which are not in order. A spreadsheet may have "
    "swapped the day and the month in some. If they are right, give {}.",
}

_Spellings = Sequence[DateSpelling | None]


class _DateReading(NamedTuple):
    """One reading of a column's distinct cells, in the order of the rows."""

    order: str
    times: Shaped[np.ndarray, " times"]
    """NumPy's dates, with NaT for a cell that is no date in this order."""
    guess: str
    """What only the order of the rows can confirm: a key of `_UNCONFIRMED`, or nothing."""

    @property
    def days(self) -> np.ndarray:
        """The days since the first row."""
        return (self.times - self.times[0]) / _DAY

    @property
    def sortedness(self) -> int:
        """A score: 4 if the dates rise, 2 if they fall, and 0 if they do neither.

        It is halved if dates with no year had to run on past New Year.
        """
        steps = np.diff(self.days)
        if (steps >= 0).all():
            score = 4
        elif (steps <= 0).all():
            score = 2
        else:
            score = 0
        return score // 2 if self.passes_new_year else score

    @property
    def passes_new_year(self) -> bool:
        """Whether dates with no year were put in more than one."""
        return "y" not in self.order and len(np.unique(self.times.astype("M8[Y]"))) > 1

    @property
    def assumption(self) -> str:
        """What dates with no year are assumed to run on past, in words; or nothing."""
        if "y" in self.order:
            return ""
        if self.passes_new_year:
            return "New Year"
        days = {str(day)[5:10] for day in self.times}  # such as 02-28
        skips_leap_day = min(days) < "02-29" < max(days) and "02-29" not in days
        return "a February of 28 days" if skips_leap_day else ""

    def describe(self, index: int, reading: ReadOptions) -> str:
        """Return one date in words, with the option that asks for this reading."""
        day = self.times[index].item()
        parts = {"d": day.day, "m": MONTHS[day.month - 1].title(), "y": day.year}
        words = " ".join(str(parts[part]) for part in "dmy" if part in self.order)
        return f"{words} with {reading.option('dates', self.order)}"


def parse_dates(
    texts: Sequence[str], reading: ReadOptions, locate: Callable[[int], str], *, headed: bool
) -> tuple[Shaped[np.ndarray, " times"], str] | None:
    """Read the distinct cells of a column as dates.

    Args:
        texts: The cells, in the order of the rows.
        reading: The user's options.
        locate: Says where `texts[i]` is, for a message.
        headed: Whether the heading says that these are dates, as plain numbers may then be.

    Returns:
        None if the cells are plain numbers. Otherwise NumPy's dates, or years for winters; and,
        if some are NaT, the words for what those cells must be.
    """
    cells: _Spellings = [*map(date_spelling, texts)]
    packed = False
    if not any(cells):
        # Every number must be a date, so the first that is none ends each attempt.
        cells = [*itertools.takewhile(bool, (serial_date(text, reading.epoch) for text in texts))]
        packed = len(cells) < len(texts)
        if packed:
            texts = _without_marks(texts, thousands=headed)
            longest = max(map(len, texts))
            cells = [*itertools.takewhile(bool, (packed_date(text, longest) for text in texts))]
        if len(cells) < len(texts) or not (packed or headed) or reading.dates == "none":
            return None
    cells = [
        cell or serial_date(text, reading.epoch) for cell, text in zip(cells, texts, strict=True)
    ]
    winters = [cell.fields[0] for cell in cells if cell and is_winter(cell)]
    two_parts_asked_for = len(reading.dates or "") == 2
    if 1 < len(winters) == len(cells) and not two_parts_asked_for:
        return _with_centuries(winters).astype(float), ""

    # The first cell that leaves the order open gives the orders to try.
    own_orders = [_own_order(cell) if cell else "" for cell in cells]
    ambiguous = (cell for cell, order in zip(cells, own_orders, strict=True) if cell and not order)
    first = next((cell for cell in ambiguous if cell.readings), None)
    orders = [*first.readings] if first else ["ymd"]
    asked_for = [order for order in orders if _is_part_of(order, reading.dates or "")]
    orders = [order for order in orders if order == reading.dates] or asked_for or orders
    attempts = [_read_in_order(cells, own_orders, order, reading.start) for order in orders]
    candidates = [each for each in attempts if not np.isnat(each.times).any()]
    if not candidates:
        if packed:
            return None
        best = min(attempts, key=lambda each: np.isnat(each.times).sum())
        form = f", {best.order}" if first else ""
        return best.times, "a date in the form of the others" + form
    if len(candidates) > 1 and not asked_for and first:
        candidates = _likeliest_and_rivals(candidates, first, texts[cells.index(first)])
    best = candidates[0]
    if best.guess and not best.sortedness and not (asked_for and best.guess == "mixed"):
        option = reading.option("dates", best.order)
        raise InputError(_UNCONFIRMED[best.guess].format(locate(0), option))
    if best.assumption:
        warn(f"{locate(0)} has no year. The dates are taken to run on past {best.assumption}.")

    # Packed dates may be plain numbers. That matters only if those would give other intervals.
    may_be_numbers = same_as_numbers = False
    if packed:
        full_years = all(len(cell.readings[best.order]["y"]) == 4 for cell in cells if cell)
        may_be_numbers = not (headed or asked_for or (full_years and best.order == "ymd"))
        numbers = np.array(texts, float)
        same_as_numbers = np.array_equal(best.days, numbers - numbers[0])
    if may_be_numbers and same_as_numbers:
        return None
    if len(candidates) > 1 or may_be_numbers:
        index = int(np.argmax(best.times != candidates[-1].times))
        choices = [each.describe(index, reading) for each in candidates]
        if may_be_numbers:
            choices.append(f"a plain number with {reading.option('dates', 'none')}")
        question = (
            f"{locate(index)} is {short_repr(texts[index])}, which could be {' or '.join(choices)}."
        )
        safe_to_guess = not may_be_numbers and (
            same_as_numbers or _hardly_matters(candidates) or _is_usual_day(best, first)
        )
        if not safe_to_guess:
            raise InputError(f"{question} Choose one.")
        warn(f"{question} The first is taken.")
    return best.times, ""


def _without_marks(texts: Sequence[str], *, thousands: bool) -> list[str]:
    """Undo what a program does to a packed date that it takes for a number."""
    pattern = r"[.,]0$"  # as in 240131.0
    if thousands:
        pattern += r"|[., ](?=\d{3}\b)"  # as in 240,131
    marks = re.compile(pattern)
    return [marks.sub("", text) for text in texts]


def _own_order(cell: DateSpelling) -> str:
    """Return the order of a cell that has one reading, with its year in full; else nothing."""
    year_lengths = [len(parts.get("y", "")) for parts in cell.readings.values()]
    return next(iter(cell.readings)) if year_lengths == [4] else ""


def _is_part_of(order: str, given: str) -> bool:
    """Whether `order` is `given` with perhaps some parts left out, as dm is of dmy."""
    return order == "".join(part for part in given if part in order)


def _likeliest_and_rivals(
    candidates: list[_DateReading], first: DateSpelling, text: str
) -> list[_DateReading]:
    """Return the likeliest reading, and then those that cannot be ruled out.

    Only the order of the rows counts, and the spelling of the `first` ambiguous cell, `text`.
    """
    has_three_fields = len(first.fields) == 3
    if has_three_fields and (text.count(".") > 1 or not "".join(first.fields).isdecimal()):
        return candidates[:1]  # nobody writes the month first with dots, or 21-Feb-15 for 2021
    best = max(candidates, key=lambda each: each.sortedness)

    def is_rival(other: _DateReading) -> bool:
        if not (other.times != best.times).any():
            return False
        is_usual_and_sorted = other.sortedness > 0 and other is candidates[0]
        swaps_day_and_month = has_three_fields and "ymd" not in (other.order, best.order)
        return other.sortedness >= best.sortedness or is_usual_and_sorted or swaps_day_and_month

    return [best, *filter(is_rival, candidates)]


def _hardly_matters(candidates: list[_DateReading]) -> bool:
    """Whether readings of two fields agree to a tenth of the usual step between the rows.

    So it is with Jan-21, Feb-21, …: a day of each month, or the months themselves.
    """
    days = np.array([each.days for each in candidates])
    if len(candidates[0].order) != 2 or len(days[0]) <= 1:
        return False
    return np.ptp(days, axis=0).max() <= np.median(np.abs(np.diff(days[0]))) / 10


def _is_usual_day(best: _DateReading, first: DateSpelling | None) -> bool:
    """Whether the reading takes a cell such as Jan 21 for a month and a day, as is usual."""
    return bool(
        first and first.fields[0].isalpha() and best.order == next(iter(first.readings)) == "md"
    )


def _read_in_order(
    cells: _Spellings, own_orders: list[str], order: str, start: np.datetime64 | None
) -> _DateReading:
    """Read every cell in `order`, or in its own order if it has one.

    A cell gives NaT if it is no such date, or has other parts or another time zone than most.
    """
    by_form = {}
    for index, cell in enumerate(cells):
        cell_order = own_orders[index] or order
        if cell and cell_order in cell.readings:
            form = (*sorted(cell_order), cell.zone)
            by_form.setdefault(form, {})[index] = cell, cell.readings[cell_order]
    commonest = max(by_form.values(), key=len, default={})
    times = np.full(len(cells), _NOT_A_TIME)
    if not commonest:
        return _DateReading(order, times, "")
    indices = [*commonest]
    spellings, digits = zip(*commonest.values(), strict=True)

    month, day = (np.array([int(each.get(part, 1)) for each in digits]) for part in "md")
    if "y" in digits[0]:
        year = _with_centuries([each["y"] for each in digits])
        abbreviated = any(len(each["y"]) == 2 for each in digits)
        guess = "century" if abbreviated and np.ptp(year) >= 50 else ""
    else:
        year, spans_half_a_year = _infer_years(month, day, start)
        guess = "year" if spans_half_a_year else ""
    only_some_have_own_order = len({bool(own_orders[i]) for i in indices}) > 1
    if only_some_have_own_order and any(len(each.fields) == 3 for each in spellings):
        guess = guess or "mixed"

    months = (12 * (year - 1970) + month - 1).astype("M8[M]")  # NumPy counts from 1970
    days = months.astype("M8[D]") + (day - 1) * _DAY
    time_of_day = np.round(1e6 * np.array([each.seconds for each in spellings])).astype("m8[us]")
    exists = (days.astype("M8[M]") == months) & (month >= 1) & (month <= 12) & (year > 0)
    times[indices] = np.where(exists, days + time_of_day, _NOT_A_TIME)
    return _DateReading(order, times, guess)


def _infer_years(
    month: Int[np.ndarray, " times"], day: Int[np.ndarray, " times"], start: np.datetime64 | None
) -> tuple[Int[np.ndarray, " times"], bool]:
    """Return years for dates that have none, and whether those span half a year or more."""
    # Months of 31 days are enough to put the dates in order.
    within_year = 31 * month + day
    running = _unwrap(within_year, 31 * 12)
    year = (running - within_year) // (31 * 12)
    # A 29 February goes in 2000, a leap year. With none, the dates begin in 2001.
    leap_years = year[(month == 2) & (day == 29)]
    year += 2000 - leap_years[0] if len(leap_years) else 2001 - year.min()
    if start is not None:
        years_since_1970, earliest_month = divmod(start.astype("M8[M]").astype(int) - 1, 12)
        first_year = 1970 + years_since_1970 + (1 if month[0] - 1 < earliest_month else 0)
        year += first_year - year[0]
    return year, bool(np.ptp(running) >= 31 * 6)


def _unwrap(values: np.ndarray, period: int) -> np.ndarray:
    """Return periodic numbers as a running count: by the shortest steps, unless they all rise."""
    return values if (np.diff(values) >= 0).all() else np.unwrap(values, period=period)


def _with_centuries(texts: Sequence[str]) -> np.ndarray:
    """Return years in full. Those of two digits follow on from their neighbours.

    Their century is that of the first full year. With none, it is the latest that leaves the
    median year no later than next year.
    """
    written = np.array([*map(int, texts)])
    is_full = np.array([len(text) == 4 for text in texts])
    years = _unwrap(written % 100, 100)
    if is_full.any():
        century = (written - years)[is_full][0]
    else:
        century = (datetime.date.today().year + 1 - int(np.median(years))) // 100 * 100
    return np.where(is_full, written, years + century)
