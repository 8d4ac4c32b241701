"""How one cell spells a date or a clock time. What a column of them means is in `_calendar`."""

import datetime
import functools
import re
from typing import NamedTuple

from .numerals import to_number

ORDERS = ("dmy", "mdy", "ymd", "my", "ym", "md", "dm")
# A spreadsheet counts days from the end of 1899. These are in 1927 and 2173.
SERIALS = (10_000, 100_000)
_NAMES = "january february march april may june july august september october november december"
MONTHS = _NAMES.split()
_NUMBERS = {"sept": 9} | {n[:cut]: i for i, n in enumerate(MONTHS, 1) for cut in (3, None)}
_CLOCK = re.compile(
    r"(-)?(?:(\d+) days?,? |(\d+)\.(?=\d\d:\d\d:))?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
)
_TIME_OF_DAY = re.compile(
    r"(?:,| at)?[ t]+([01]?\d|2[0-3])(?=:\d| ?[ap]\.?m)(?::([0-5]\d))?(?::([0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?([ap])\.?m\.?)?(?: ?(?:z|utc|gmt))?(?: ?([+-]\d\d?):?(\d\d)?(?!\d))?( [a-z]{1,3}t\b)?"
)
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)(?:\w*day|s|rs?)?\b|(?<=\d)(?:st|nd|rd|th)\b| of\b"
)
_NUMERIC = re.compile(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}|\d{1,4}[-/–](?:\d\d?|\d{4})")
_HINT = re.compile(rf"(?i)\d[-/.–] ?\d|{'|'.join(name[:3] for name in MONTHS)}")
_FIELD = re.compile(r"\d+|[^-/.,' –\d]+")


class Spelling(NamedTuple):
    readings: dict[str, dict[str, str]]
    """For each order that fits the cell, the usual one first: the digits of its y, m and d."""
    fields: tuple[str, ...]
    seconds: float = 0
    """Since midnight, in UTC if the cell has an offset."""
    zone: str = ""


@functools.lru_cache(maxsize=4096)
def spelling(text: str) -> Spelling | None:
    """That of a cell which has the form of a date, whether or not there is such a day."""
    if len(text) > 60 or text.replace(".", "", 1).isdecimal() or not _HINT.search(text):
        return None
    text, seconds, zone = " " + text.casefold(), 0.0, ""
    if clock := _TIME_OF_DAY.search(text):
        hour, minute, second, half, east, more, zone = clock.groups("")
        hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        offset = int(east or 0) * 60 + int(east[:1] + (more or "0"))
        seconds = 60 * (60 * hour + int(minute or 0) - offset) + float(
            second.replace(",", ".") or 0
        )
        text = text[: clock.start()] + text[clock.end() :]
    text = _FILLER.sub("", text).strip(" ,.")
    fields = tuple(_FIELD.findall(text))
    words = [field for field in fields if not field.isdecimal()]
    if not (len(words) == 1 and words[0] in _NUMBERS) and not _NUMERIC.fullmatch(text):
        return None

    def fits(field: str, part: str) -> bool:
        if field in words or (words and part == "m"):
            return field in words and part == "m"
        return len(field) in ((2, 4) if part == "y" else (1, 2))

    # Jan-21 is a spreadsheet's month, and Jan 21 a day.
    orders = ORDERS if re.match(r"[a-z]+(-| ?')", text) else (*ORDERS[:3], "md", "dm", "my", "ym")
    readings = {
        order: {part: str(_NUMBERS.get(f, f)) for f, part in zip(fields, order, strict=True)}
        for order in orders
        if len(order) == len(fields) and all(map(fits, fields, order))
    }
    return Spelling(readings, fields, seconds, zone) if readings or not words else None


def is_date(text: str) -> bool:
    """Whether `text` is plainly a date or a clock time. 3/4 may be one, under a heading of time."""
    if (found := spelling(text)) is None:
        return bool(_CLOCK.fullmatch(text))
    long = max(map(len, found.fields)) > 2 and (bool(found.readings) or is_winter(found))
    return long or len(found.fields) == 3


def is_winter(found: Spelling) -> bool:
    """As 2001-02 and 1999/2000 are: a year, and the next."""
    if not re.fullmatch(r"\d{4} (\d\d?|\d{4})|\d\d \d\d", " ".join(found.fields)):
        return False
    first, second = found.fields
    return (int(first) + 1 - int(second)) % 10 ** len(second) == 0


def packed(text: str, longest: int) -> Spelling | None:
    """A date with nothing between its parts, such as 240131. It may have lost its first zeros."""
    if not (text.isascii() and text.isdecimal() and 6 <= longest <= 14):
        return None
    digits = text.zfill(longest + longest % 2)
    day, clock = digits[:8], digits[8:].ljust(6, "0")
    matches = {order: form.fullmatch(day) for order, form in _packed_forms(len(day)).items()}
    readings = {order: match.groupdict() for order, match in matches.items() if match}
    seconds = 3600 * int(clock[:2]) + 60 * int(clock[2:4]) + int(clock[4:])
    possible = any(
        1 <= int(parts["m"]) <= 12 and 1 <= int(parts.get("d", 1)) <= 31
        for parts in readings.values()
    )
    return Spelling(readings, (digits,), seconds) if possible and seconds < 86_400 else None


@functools.cache
def _packed_forms(length: int) -> dict[str, re.Pattern[str]]:
    """For each order, its pattern in so many digits. Those beyond month and day are the year."""
    forms = {}
    for order in ("ymd", "dmy", "mdy", "ym"):
        year = "(?:1[6-9]|20).." if length - 2 * (len(order) - 1) == 4 else ".."
        forms[order] = re.compile("".join(f"(?P<{p}>{year if p == 'y' else '..'})" for p in order))
    return forms


def serial(text: str, epoch: datetime.datetime) -> Spelling | None:
    """A spreadsheet's count of days, such as 45361.5."""
    days = to_number(text, "," if "," in text else ".")
    if days is None or not SERIALS[0] <= days < SERIALS[1]:
        return None
    day = (epoch + datetime.timedelta(days // 1)).date().isoformat()
    return Spelling(
        {"ymd": dict(zip("ymd", day.split("-"), strict=True))}, (), round(days % 1 * 86_400, 3)
    )


def hours(text: str) -> float | None:
    """A clock time or a duration, such as 36:30 or 1:30:00. Zero needs no unit."""
    if not (match := _CLOCK.fullmatch(text)):
        return 0.0 if to_number(text, ".") == 0 else None
    sign, *parts = match.groups()
    sizes = zip(parts, (24, 24, 1, 1 / 60, 1 / 3600), strict=True)
    return (-1 if sign else 1) * sum(float(part or 0) * size for part, size in sizes)
