"""The page's text and legends, as HTML. A user's names are escaped, so that they stay text."""

import html
from collections.abc import Iterable, Sequence

from .._text import capitalised, shortened, species_phrase
from ..plots import FILLS
from ..stability import Cycle, RegimeCode, describe_outcome, explain_regime, regime_labels
from ._explored import ExploredModel, PhasePortrait


def plain_text(text: str, most: int = 1000) -> str:
    """Cut text to `most` characters, and keep Bokeh from typesetting it as mathematics.

    A zero-width space after each dollar sign and backslash breaks up TeX's delimiters.
    """
    return shortened(text, most).replace("$", "$\u200b").replace("\\", "\\\u200b")


def html_text(text: str, most: int = 1000) -> str:
    """Return `plain_text`, escaped for use in HTML."""
    return html.escape(plain_text(text, most))


def verdict_html(explored: ExploredModel, portrait: PhasePortrait, cycle: Cycle | None) -> str:
    """Describe the regime and the inequalities that decide it; or else the cycle or the outcome."""
    code = int(portrait.regime._case)
    outcome = describe_outcome(portrait.equilibria)
    outcome_sentence = capitalised(outcome) + "."
    if explored.competes and code != RegimeCode.UNLIMITED:
        title = capitalised(regime_labels(explored.species)[code])
        lines = [capitalised(line.strip()) for line in explain_regime(portrait.regime)[:3]]
        if not explored.rate.linear:
            lines.append(f"By its equilibria: {outcome}.")
    elif cycle is not None:
        title = "A limit cycle"
        lines = [outcome_sentence] if portrait.equilibria.stable.any() else []
        lines.append(f"Its period is {cycle.period:.4g}.")
        for name, low, high in zip(explored.species, cycle.minimum, cycle.maximum, strict=True):
            lines.append(f"{species_phrase(name)} swings from {low:.4g} to {high:.4g}")
    else:
        title = "Outcome"
        lines = [outcome_sentence]
    paragraphs = "".join(f"<p>{html_text(line)}</p>" for line in lines)
    return f"<h2>{html_text(title, 40)}</h2>{paragraphs}"


def notes_html(portrait: PhasePortrait) -> str:
    """List the notes on the equilibria: which are degenerate, and whether some may be missing."""
    notes = portrait.equilibria.notes
    return "".join(f"<p><small>{html_text(note)}</small></p>" for note in notes)


def line_svg(colour: str, dashes: Sequence[int] = ()) -> str:
    """Return the symbol of a line, for a legend."""
    pattern = " ".join(map(str, dashes))
    return f'<path d="M0 7H26" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{pattern}"/>'


def patch_svg(colour: str) -> str:
    """Return the symbol of a filled area, for a legend."""
    return f'<rect x="6" width="20" height="14" fill="{colour}" stroke="#999"/>'


def legend_html(entries: Iterable[tuple[str, str]]) -> str:
    """Return a legend, from pairs of a label and its symbol in SVG."""
    return " ".join(
        f'<span><svg width="26" height="14">{symbol}</svg> {html_text(label, 36)}</span>'
        for label, symbol in entries
    )


def map_legend_html(explored: ExploredModel, codes: Iterable[int]) -> str:
    """Return the legend of a map of outcomes, in which these values of `RegimeCode` occur."""
    labels = regime_labels([shortened(name, 12) for name in explored.species])
    if not explored.competes:
        labels[RegimeCode.FOUNDER_CONTROL] = "the start decides"
        labels[RegimeCode.UNLIMITED] = "no stable rest"
    entries = [(labels[code], patch_svg(FILLS[code])) for code in codes]
    dot = '<circle cx="16" cy="7" r="5" fill="black" stroke="white"/>'
    return legend_html([*entries, ("you are here", dot)])
