"""The page's text and keys, as HTML in which a user's names stay text."""

import html
from collections.abc import Iterable, Sequence

from .._text import capitalised, shortened, species_phrase
from ..plots import FILLS
from ..stability import Cycle, RegimeCode, describe_outcome, explain_regime, regime_labels
from ._explored import Explored, Findings


def inert(text: str, most: int = 1000) -> str:
    """Text that Bokeh will not typeset as mathematics: an invisible sign parts its delimiters."""
    return shortened(text, most).replace("$", "$\u200b").replace("\\", "\\\u200b")


def escaped(text: str, most: int = 1000) -> str:
    return html.escape(inert(text, most))


def verdict(explored: Explored, found: Findings, cycle: Cycle | None) -> str:
    """The regime, and the inequalities that decide it; or else the outcome."""
    case, whole = int(found.regime._case), capitalised(describe_outcome(found.equilibria)) + "."
    if explored.competes and case != RegimeCode.UNLIMITED:
        title = capitalised(regime_labels(explored.species)[case])
        lines = [capitalised(line.strip()) for line in explain_regime(found.regime)[:3]]
        lines += [f"By its equilibria: {describe_outcome(found.equilibria)}."] * (
            not explored.rate.linear
        )
    elif cycle is not None:
        title, lines = "A limit cycle", [whole] * bool(found.equilibria.stable.any())
        lines.append(f"Its period is {cycle.period:.4g}.")
        for name, low, high in zip(explored.species, cycle.minimum, cycle.maximum, strict=True):
            lines.append(f"{species_phrase(name)} swings from {low:.4g} to {high:.4g}")
    else:
        title, lines = "Outcome", [whole]
    paragraphs = "".join(f"<p>{escaped(line)}</p>" for line in lines)
    return f"<h2>{escaped(title, 40)}</h2>{paragraphs}"


def notes(found: Findings) -> str:
    """What is degenerate, and what may be missing."""
    return "".join(f"<p><small>{escaped(note)}</small></p>" for note in found.equilibria.notes)


def stroke(colour: str, dashes: Sequence[int] = ()) -> str:
    pattern = " ".join(map(str, dashes))
    return f'<path d="M0 7H26" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{pattern}"/>'


def patch(colour: str) -> str:
    return f'<rect x="6" width="20" height="14" fill="{colour}" stroke="#999"/>'


def key(items: Iterable[tuple[str, str]]) -> str:
    """A legend, from labels and their drawings."""
    return " ".join(
        f'<span><svg width="26" height="14">{drawing}</svg> {escaped(label, 36)}</span>'
        for label, drawing in items
    )


def map_key(explored: Explored, cases: Iterable[int]) -> str:
    words = regime_labels([shortened(name, 12) for name in explored.species])
    if not explored.competes:
        words[RegimeCode.FOUNDER_CONTROL], words[RegimeCode.UNLIMITED] = (
            "the start decides",
            "no stable rest",
        )
    here = '<circle cx="16" cy="7" r="5" fill="black" stroke="white"/>'
    return key([*((words[case], patch(FILLS[case])) for case in cases), ("you are here", here)])
