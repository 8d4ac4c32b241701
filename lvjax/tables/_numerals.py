"""Numbers as people write them in tables."""

import math
import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

from .._errors import InputError, brief

_SPELLINGS = str.maketrans("−–’", "--'")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_MISSING = re.compile(
    r"|n[./ ]?[ad]\.?|nan|nat|null|none|nil|missing|no data|not (?:available|counted|measured)"
    r"|<na>|\\n|[-–—−?.*]+|#(?:n/?[av]|[a-z/0]+[!?])",
    re.IGNORECASE,
)


def to_number(text: str, decimal: str) -> float | None:
    """The finite number that `text` spells with this decimal mark, if any."""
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


def decimal_mark(
    cells: Iterable[tuple[Any, str]],
    source: str,
    *,
    point_is_usual: bool,
    advice: str,
    witnesses: Iterable[str] = (),
    unit: str = "line",
) -> str:
    """The decimal mark of a table, from its cells and their lines; or else from other cells."""
    proof: dict[str, str] = {}
    doubt = None
    for line, text in cells:
        if "," not in text and ("." not in text or "." in proof):
            continue
        point, comma = to_number(text, "."), to_number(text, ",")
        if (point is None) != (comma is None):
            proof.setdefault("." if comma is None else ",", f"{brief(text)} in {unit} {line}")
        elif point != comma and ("," in text or not point_is_usual):
            doubt = doubt or f"{brief(text)} in {unit} {line} could be {point:.12g} or {comma:.12g}"
    if len(proof) == 2:
        raise InputError(
            f"{source} mixes a decimal point, {proof['.']}, with a decimal comma, {proof[',']}."
        )
    if doubt and not proof:
        readable = ([m for m in ".," if to_number(text, m) is not None] for text in witnesses)
        if len(marks := {each[0] for each in readable if len(each) == 1}) != 1:
            raise InputError(f"In {source}, {doubt}. Give the decimal mark: {advice}.")
        return marks.pop()
    return next(iter(proof), ".")
