"""How one cell spells a date or a clock time.

One cell may fit several orders of day, month and year, as 01/02/03 does. All of them are kept
here, and `date_columns` chooses the one that fits the whole column.
"""

import datetime
import functools
import re
from typing import NamedTuple

from .numerals import to_number

DATE_ORDERS = ("dmy", "mdy", "ymd", "my", "ym", "md", "dm")
# A spreadsheet's serial date counts days from the end of 1899. These ends are in 1927 and 2173.
SERIAL_RANGE = (10_000, 100_000)
_SECONDS_IN_A_DAY = 86_400
_NAMES = "january february march april may june july august september october november december"
MONTHS = _NAMES.split()
# The number of each month, by its full name and by its first three letters.
_MONTH_NUMBERS = {"sept": 9} | {
    name[:length]: number for number, name in enumerate(MONTHS, 1) for length in (3, None)
}
# A clock time or a duration: 36:30, -0:15:30.5, "2 days, 1:30:00" or 2.01:30:00. The groups are the
# sign, the days in either form, the hours, the minutes and the seconds.
_CLOCK = re.compile(
    r"(-)?(?:(\d+) days?,? |(\d+)\.(?=\d\d:\d\d:))?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
)
# The time of day after a date, in lower case: " at 3 pm", "t14:30:00+01:00" or " 14:30 cet". The
# groups are the hour, minute and second; a or p; the offset's hours and minutes; and a zone's name.
_TIME_OF_DAY = re.compile(
    r"(?:,| at)?[ t]+([01]?\d|2[0-3])(?=:\d| ?[ap]\.?m)(?::([0-5]\d))?(?::([0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?([ap])\.?m\.?)?(?: ?(?:z|utc|gmt))?(?: ?([+-]\d\d?):?(\d\d)?(?!\d))?( [a-z]{1,3}t\b)?"
)
# What adds nothing to a date: the weekday, the "st" and the "of" in "wed 31st of january".
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)(?:\w*day|s|rs?)?\b|(?<=\d)(?:st|nd|rd|th)\b| of\b"
)
# A date in digits: three fields with one kind of separator, as in 31.1.2024; or two, as in 2024-01.
_NUMERIC_DATE = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}|\d{1,4}[-/–](?:\d\d?|\d{4})")
# A quick test that every date passes: a separator between digits, as in 1/2, or a month, as in Jan.
_MAY_BE_DATE = re.compile(rf"(?i)\d[-/.–] ?\d|{'|'.join(name[:3] for name in MONTHS)}")
# One field of a date: 31jan-24 has 31, jan and 24.
_FIELD = re.compile(r"\d+|[^-/.,' –\d]+")
# A word before a hyphen or an apostrophe, as in jan-21 or jan '21.
_MONTH_THEN_YEAR = re.compile(r"[a-z]+(-| ?')")
# Two fields that may both be years, with a space between them: "2001 02", "1999 2000" or "01 02".
_TWO_YEARS = re.compile(r"\d{4} (\d\d?|\d{4})|\d\d \d\d")


class DateSpelling(NamedTuple):
    """The ways in which one cell can be read as a date."""

    readings: dict[str, dict[str, str]]
    """For each order that fits the cell, the usual one first: the digits of its y, m and d."""
    fields: tuple[str, ...]
    """The numbers and the month's name, in the order written."""
    seconds: float = 0
    """The time since midnight, in UTC if the cell has an offset."""
    zone: str = ""
    """The name of a time zone, such as cet, for which no offset is applied."""


@functools.lru_cache(maxsize=4096)
def date_spelling(text: str) -> DateSpelling | None:
    """Return the readings of a cell in the form of a date, whether or not there is such a day."""
    if len(text) > 60 or text.replace(".", "", 1).isdecimal() or not _MAY_BE_DATE.search(text):
        return None
    text, seconds, zone = _split_time_of_day(" " + text.casefold())
    text = _FILLER.sub("", text).strip(" ,.")
    fields = tuple(_FIELD.findall(text))
    words = [field for field in fields if not field.isdecimal()]
    names_a_month = len(words) == 1 and words[0] in _MONTH_NUMBERS
    if not names_a_month and not _NUMERIC_DATE.fullmatch(text):
        return None

    def fits(field: str, part: str) -> bool:
        if field in words or (words and part == "m"):
            return field in words and part == "m"
        return len(field) in ((2, 4) if part == "y" else (1, 2))

    # Jan-21 is usually a spreadsheet's month, and Jan 21 a day.
    days_first = (*DATE_ORDERS[:3], "md", "dm", "my", "ym")
    orders = DATE_ORDERS if _MONTH_THEN_YEAR.match(text) else days_first
    digits = [str(_MONTH_NUMBERS.get(field, field)) for field in fields]
    readings = {
        order: dict(zip(order, digits, strict=True))
        for order in orders
        if len(order) == len(fields) and all(map(fits, fields, order))
    }
    return DateSpelling(readings, fields, seconds, zone) if readings or not words else None


def _split_time_of_day(text: str) -> tuple[str, float, str]:
    """Return the text without its time of day, that time in seconds, and the name of its zone."""
    clock = _TIME_OF_DAY.search(text)
    if not clock:
        return text, 0.0, ""
    hour, minute, second, half_of_day, offset_hours, offset_minutes, zone = clock.groups("")
    hour = int(hour)
    if half_of_day:
        hour = hour % 12 + (12 if half_of_day == "p" else 0)
    offset_sign = offset_hours[:1]
    offset = int(offset_hours or 0) * 60 + int(offset_sign + (offset_minutes or "0"))
    minutes = 60 * hour + int(minute or 0) - offset
    seconds = 60 * minutes + float(second.replace(",", ".") or 0)
    return text[: clock.start()] + text[clock.end() :], seconds, zone


def is_date(text: str) -> bool:
    """Whether `text` is plainly a date or a clock time.

    3/4 is not plainly one, though it is read as a date under a heading of time.
    """
    spelling = date_spelling(text)
    if spelling is None:
        return bool(_CLOCK.fullmatch(text))
    has_year_or_month_name = max(map(len, spelling.fields)) > 2
    if has_year_or_month_name and (spelling.readings or is_winter(spelling)):
        return True
    return len(spelling.fields) == 3


def is_winter(spelling: DateSpelling) -> bool:
    """Whether a cell is a year and the next, as 2001-02 and 1999/2000 are."""
    if not _TWO_YEARS.fullmatch(" ".join(spelling.fields)):
        return False
    first, second = spelling.fields
    return (int(first) + 1 - int(second)) % 10 ** len(second) == 0


def packed_date(text: str, longest: int) -> DateSpelling | None:
    """Return the readings of a date with no separators, such as 240131 or 20240131120000.

    A cell may have lost its leading zeros, so it is padded to suit the `longest` of its column.
    """
    if not (text.isascii() and text.isdecimal() and 6 <= longest <= 14):
        return None
    digits = text.zfill(longest + longest % 2)
    day = digits[:8]
    clock = digits[8:].ljust(6, "0")
    matches = {order: form.fullmatch(day) for order, form in _packed_patterns(len(day)).items()}
    readings = {order: match.groupdict() for order, match in matches.items() if match}
    seconds = 3600 * int(clock[:2]) + 60 * int(clock[2:4]) + int(clock[4:])
    is_possible = any(
        1 <= int(parts["m"]) <= 12 and 1 <= int(parts.get("d", 1)) <= 31
        for parts in readings.values()
    )
    if is_possible and seconds < _SECONDS_IN_A_DAY:
        return DateSpelling(readings, (digits,), seconds)
    return None


@functools.cache
def _packed_patterns(length: int) -> dict[str, re.Pattern[str]]:
    """Return, for each order, the pattern of a date in `length` digits, with groups y, m and d.

    A month and a day take two digits each. A year of four is from 1600 to 2099.
    """
    patterns = {}
    for order in ("ymd", "dmy", "mdy", "ym"):
        digits_of_year = length - 2 * (len(order) - 1)
        year = "(?:1[6-9]|20).." if digits_of_year == 4 else ".."
        groups = (f"(?P<{part}>{year if part == 'y' else '..'})" for part in order)
        patterns[order] = re.compile("".join(groups))
    return patterns


def serial_date(text: str, epoch: datetime.datetime) -> DateSpelling | None:
    """Return the date that a spreadsheet's count of days since `epoch`, such as 45361.5, gives."""
    days = to_number(text, "," if "," in text else ".")
    if days is None or not SERIAL_RANGE[0] <= days < SERIAL_RANGE[1]:
        return None
    day = (epoch + datetime.timedelta(days // 1)).date().isoformat()
    parts = dict(zip("ymd", day.split("-"), strict=True))
    return DateSpelling({"ymd": parts}, (), round(days % 1 * _SECONDS_IN_A_DAY, 3))


def clock_hours(text: str) -> float | None:
    """Return the hours in a clock time or a duration, such as 36:30. A plain 0 counts as one."""
    match = _CLOCK.fullmatch(text)
    if not match:
        return 0.0 if to_number(text, ".") == 0 else None
    sign, *parts = match.groups()
    with_hours_in_one = zip(parts, (24, 24, 1, 1 / 60, 1 / 3600), strict=True)
    return (-1 if sign else 1) * sum(float(part or 0) * hours for part, hours in with_hours_in_one)
