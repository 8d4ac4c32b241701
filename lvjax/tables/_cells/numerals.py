"""Numbers, and missing numbers, as people write them in one cell of a table."""

import datetime
import math
import re
from numbers import Real
from typing import Any
from unicodedata import normalize

# A typeset minus, an en dash and a curly apostrophe, as their ASCII forms.
_TO_ASCII = str.maketrans("−–’", "--'")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these two marks.

    With a decimal point it matches -1.5e3, .5, 1,200.5, 1 200 and 1'200. A number with an exponent
    has no thousands marks.
    """
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+(?:[{decimal}]\d*)?"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})")


# By decimal mark: the pattern of a number, and the translation that lets `float` read it.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
# No value: an empty cell, NA, n.d., "no data", a database's \N, a dash, or an error such as #DIV/0!
_MISSING = re.compile(
    r"|n[./ ]?[ad]\.?|nan|nat|null|none|nil|missing|no data|not (?:available|counted|measured)"
    r"|<na>|\\n|[-–—−?.*]+|#(?:n/?[av]|[a-z/0]+[!?])",
    re.IGNORECASE,
)


class StoredNumber(str):
    """A cell that a workbook or a DataFrame stored as a number. No decimal mark bears on it."""


class UnstoredFormula(str):
    """A workbook's formula that has no stored value."""


def as_cell(value: object) -> str:
    """Return a value of a workbook or a DataFrame as text that can be read in only one way."""
    if isinstance(value, UnstoredFormula):
        return value
    number: Any = value  # type checkers know no arithmetic of `Real`
    if isinstance(value, Real) and not isinstance(value, bool) and abs(number) < 1e308:
        is_whole = number % 1 == 0 and abs(number) < 1e20
        return StoredNumber(int(number) if is_whole else float(number))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        clock = f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
        sign = "-" if value.days < 0 else ""
        return sign + clock.removesuffix(".000000")
    return str(value).strip()


def to_number(text: str, decimal: str) -> float | None:
    """Return the finite number that `text` spells with this decimal mark, or else None."""
    if isinstance(text, StoredNumber):
        return float(text)
    # Most cells are words or plain digits, and need no pattern. 100 digits cannot overflow.
    if text[:1].isalpha():
        return None
    if len(text) < 100 and text.replace(decimal, "", 1).isdecimal():
        return float(text.replace(",", "."))
    if not text.isascii():
        # Other spaces and wide digits become plain ones, but a superscript is not a digit.
        plain = (c if c.isdigit() and not c.isdecimal() else normalize("NFKC", c) for c in text)
        text = "".join(plain).translate(_TO_ASCII)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    number = float(text.translate(_TO_PYTHON[decimal]))
    return number if math.isfinite(number) else None


def is_number(text: str) -> bool:
    """Whether `text` spells a number with either decimal mark."""
    return to_number(text, ".") is not None or to_number(text, ",") is not None


def is_missing(text: str) -> bool:
    """Whether `text` is a usual way to say that there is no number, such as NA or a dash."""
    return bool(_MISSING.fullmatch(text))
