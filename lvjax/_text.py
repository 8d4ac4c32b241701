"""Results as lines of text."""

from collections.abc import Iterable, Sequence
from typing import Any

from ._errors import comma_list, printable


def with_count(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def species_phrase(species: str) -> str:
    """A species' name as it is said: a bare number gets its noun."""
    return f"species {species}" if species.isdecimal() else species


def shortened(text: str, most: int) -> str:
    """A user's text, printable, and cut to a length that fits. Names often differ at the end."""
    text = printable(text)
    tail = most // 3
    return text if len(text) <= most else f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


def capitalised(text: str) -> str:
    """With a capital letter, unless it begins with a species' own name."""
    ours = ("species ", "the ", "no ", "all ", "coexistence", "founder c", "degenerate", "neither ")
    return text[0].upper() + text[1:] if text.startswith(ours) else text


def and_list(names: Iterable[object]) -> str:
    """Names as in a sentence: a, b and c."""
    *others, last = [str(name) for name in names]
    if len(others) >= 12:
        return comma_list([*others, last])
    return f"{', '.join(others)} and {last}" if others else last


def aligned_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], most: int = 24, total: int | None = None
) -> list[str]:
    """Aligned lines, cut short if there are many. `total` counts rows that were not passed too."""
    cells = [[f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in rows[:most]]
    cells = [[printable(cell) for cell in row] for row in (header, *cells)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    more = (len(rows) if total is None else total) - (len(cells) - 1)
    return lines + [f"  and {more:,} more"] * (more > 0)
