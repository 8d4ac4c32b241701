"""Numbers as people write them in tables."""

import datetime
import math
import re
from numbers import Real
from typing import Any
from unicodedata import normalize

_SPELLINGS = str.maketrans("−–’", "--'")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """A number with an exponent has no thousands marks."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+(?:[{decimal}]\d*)?"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_MISSING = re.compile(
    r"|n[./ ]?[ad]\.?|nan|nat|null|none|nil|missing|no data|not (?:available|counted|measured)"
    r"|<na>|\\n|[-–—−?.*]+|#(?:n/?[av]|[a-z/0]+[!?])",
    re.IGNORECASE,
)


class Typed(str):
    """A cell that holds a number, and not a spelling of one. No decimal mark bears on it."""


class Formula(str):
    """A workbook's formula that has no stored value."""


def as_cell(value: Any) -> str:
    """A value of a workbook or a DataFrame as a cell, in a form that can be read only one way."""
    if isinstance(value, Formula):
        return value
    number: Any = value
    if isinstance(value, Real) and not isinstance(value, bool) and abs(number) < 1e308:
        return Typed(int(number) if number % 1 == 0 and abs(number) < 1e20 else float(number))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        clock = f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
        return "-" * (value.days < 0) + clock.removesuffix(".000000")
    return str(value).strip()


def to_number(text: str, decimal: str) -> float | None:
    """The finite number that `text` spells with this decimal mark, if any."""
    if isinstance(text, Typed):
        return float(text)
    if text[:1].isalpha():
        return None
    if len(text) < 100 and text.replace(decimal, "", 1).isdecimal():
        return float(text.replace(",", "."))
    if not text.isascii():
        # Other spaces and wide digits become plain ones, but a superscript is not a digit.
        plain = (c if c.isdigit() and not c.isdecimal() else normalize("NFKC", c) for c in text)
        text = "".join(plain).translate(_SPELLINGS)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    number = float(text.translate(_PLAIN[decimal]))
    return number if math.isfinite(number) else None


def is_number(text: str) -> bool:
    """Whether `text` spells a number with either decimal mark."""
    return to_number(text, ".") is not None or to_number(text, ",") is not None


def is_missing(text: str) -> bool:
    """Whether `text` is a usual way to say that there is no number."""
    return bool(_MISSING.fullmatch(text))
