"""The one error for bad input, and the wording that its messages share."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Input that lvjax cannot use. The message names the cause."""


def comma_list(names: Iterable[object], most: int = 12) -> str:
    """Names joined by commas, cut short if there are many."""
    items = [str(name) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def short_repr(value: object) -> str:
    """A value as a message quotes it."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def hint_if_number_is_text(value: object) -> str:
    """A sentence to end a message with, if `value` is a number written as text, or holds one."""
    if isinstance(value, list | tuple):
        return next(filter(None, map(hint_if_number_is_text, value)), "")
    if not isinstance(value, str) or not re.fullmatch(
        r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*", value
    ):
        return ""
    point = ", and with a decimal point" * ("," in value)
    return f" {short_repr(value)} is text. Write a number without quotes{point}."


def printable(text: str) -> str:
    """A user's text, with control characters spelled out so that no terminal obeys them."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def unknown_name_error(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = (
        f"Did you mean {by_lower[nearest[0]]!r}?"
        if nearest
        else f"Choose from: {comma_list(by_lower.values(), 24)}."
    )
    return InputError(f"Unknown {what} {short_repr(name)}. {hint}")


def warn(message: str) -> None:
    """Warn of a result that the user might otherwise take at face value, at their own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("lvjax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
