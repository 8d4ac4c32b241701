"""The one error for bad input, and the wording that its messages share."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable

# A number with either decimal mark, such as "-1,5e3".
_NUMERAL = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")


class InputError(ValueError):
    """Raised for input that lvjax cannot use. The message names the cause, and often the fix.

    It is a `ValueError`. It is raised before anything is computed wherever that is possible. A run
    that fails on its way does not raise: its `status` says what happened.

    Examples:
        >>> import lvjax as lv
        >>> try:
        ...     lv.simulate(lv.Competition(alpha=0.5, species=2), [1, 2, 3], time=10)
        ... except lv.InputError as error:
        ...     print(error)
        The initial abundance is a list of 3, but there are 2 species. Give one number for each, ...
    """


def comma_list(names: Iterable[object], most: int = 12) -> str:
    """Names joined by commas, cut short if there are many."""
    items = [str(name) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def short_repr(value: object) -> str:
    """The `repr` of a value on one line, cut to 60 characters, for use in a message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def hint_if_number_is_text(value: object) -> str:
    """A sentence to end a message with, if `value` is a number written as text, or holds one."""
    if isinstance(value, list | tuple):
        return next(filter(None, map(hint_if_number_is_text, value)), "")
    if not isinstance(value, str) or not _NUMERAL.fullmatch(value):
        return ""
    point = ", and with a decimal point" if "," in value else ""
    return f" {short_repr(value)} is text. Write a number without quotes{point}."


def printable(text: str) -> str:
    """A user's text, with control characters spelled out so that no terminal obeys them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def unknown_name_error(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower = {choice.lower(): choice for choice in known}
    if not any(by_lower):
        return InputError(f"Unknown {what} {short_repr(name)}. There is no name to choose from.")
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = (
        f"Did you mean {by_lower[nearest[0]]!r}?"
        if nearest
        else f"Choose from: {comma_list(by_lower.values(), 24)}."
    )
    return InputError(f"Unknown {what} {short_repr(name)}. {hint}")


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` that points to the user's own line, however deep the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("lvjax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
