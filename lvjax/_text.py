"""Small pieces of English, and aligned tables, for messages and summaries."""

from collections.abc import Iterable, Sequence

from ._errors import comma_list, printable


def with_count(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun, as in "1 run" and "1,000 runs"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def species_phrase(species: str) -> str:
    """A species' name for use in a sentence: "lynx" stays as it is, and "2" is "species 2"."""
    return f"species {species}" if species.isdecimal() else species


def shortened(text: str, most: int) -> str:
    """A user's text, made printable and cut in the middle, since names often differ at the end."""
    text = printable(text)
    tail = most // 3
    return text if len(text) <= most else f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


def capitalised(text: str) -> str:
    """Capitalise a sentence that begins with lvjax's own words. A species' name keeps its case."""
    ours = ("species ", "the ", "no ", "all ", "coexistence", "founder c", "degenerate", "neither ")
    return text[0].upper() + text[1:] if text.startswith(ours) else text


def and_list(names: Iterable[object]) -> str:
    """Names as in a sentence: a, b and c."""
    *others, last = [str(name) for name in names]
    if len(others) >= 12:
        return comma_list([*others, last])
    return f"{', '.join(others)} and {last}" if others else last


def aligned_table(
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    most: int = 24,
    total: int | None = None,
) -> list[str]:
    """The lines of a table with aligned columns, of at `most` so many rows.

    A last line counts the rest. Give `total` if there are more rows than were passed.
    """
    cells = [[f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in rows[:most]]
    cells = [[printable(cell) for cell in row] for row in (header, *cells)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    more = (len(rows) if total is None else total) - (len(cells) - 1)
    if more > 0:
        lines.append(f"  and {more:,} more")
    return lines
