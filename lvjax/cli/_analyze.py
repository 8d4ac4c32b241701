"""`lvjax analyze`: check everything, compute, then show."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError, printable
from ..kinds import Analysis, Thresholds
from ..results import check_picture, json_text, write_picture
from ..scenarios import Scenario, entry_of, variation_of


def analyze(
    source: str,
    overrides: Sequence[str],
    vary: tuple[str, str, str] | None,
    *,
    cycles: bool,
    ring: bool,
    at_time: float | None,
    plot: Path | None,
    as_json: bool,
) -> bool:
    """Whether every search came to an answer."""
    if cycles and vary is None:
        raise InputError("--cycles follows cycles along a parameter. Add --vary KEY LOW HIGH.")
    scenario = Scenario(source, overrides)
    model, start = scenario.undrawn()
    analysis = scenario.kind.analysis(scenario.drawn(model), start, ring=ring, at_time=at_time)
    variation = vary and variation_of(model, scenario.drawn, analysis, *vary)
    if plot is not None:
        check_picture(plot)
    analysis.check(drawn=plot is not None and variation is None)
    thresholds = variation and analysis.thresholds(*variation, cycles=cycles)
    chosen = at_time is not None or bool(variation and variation.key == "time")
    scenario.warn_of_what_analysis_leaves_out(held=analysis.held and not chosen)
    if as_json:
        document = {"model": scenario.model} | analysis.json()
        document |= {"at_time": analysis.at_time} if analysis.held else {}
        text = json_text(thresholds.added_to(document) if thresholds else document)
    else:
        lines = [f"{scenario.model}: {len(analysis.species)} species", *analysis.lines()]
        lines += ["", *thresholds.lines()] if thresholds else []
        text = "\n".join(map(printable, lines))
    try:
        if plot is not None:
            write_picture(plot, _picture(scenario, analysis, thresholds))
    finally:
        print(text)
    if plot is not None:
        print(f"Saved {plot}", file=sys.stderr if as_json else sys.stdout)
    return analysis.ok and (thresholds is None or bool(thresholds.found.ok))


def _picture(scenario: Scenario, analysis: Analysis, thresholds: Thresholds | None) -> Any:
    from matplotlib.figure import Figure

    from .. import plots

    figure = Figure(dpi=130, layout="constrained")
    (ax,), ranges = plots.add_panels(figure, 1), scenario.parameter_ranges()
    if thresholds is not None:
        thresholds.draw(ax)
    elif len(ranges) == len(scenario.cases) == 2 and analysis.has_map:
        first, second = (entry_of(analysis.model, key) for key in ranges)

        def family(x: Any, y: Any) -> Any:
            return second.checked(first.checked(analysis.model, x), y)

        analysis.draw_map(family, *ranges.values(), labels=(str(first), str(second)), ax=ax)
    else:
        analysis.draw(ax)
    return figure
