"""`lvjax analyze`: check everything, compute, then show."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError, printable
from .._types import Numbers
from ..kinds import Analysis, Thresholds
from ..models import FieldModel, Model
from ..results import check_picture, json_text, write_picture
from ..scenarios import Scenario, entry_of, variation_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """Print the analysis of a scenario, and return whether every search came to an answer.

    `source` names the scenario, and `overrides` are the values of `--set`. The other arguments are
    the flags of the same names.
    """
    if cycles and vary is None:
        raise InputError("--cycles follows cycles along a parameter. Add --vary KEY LOW HIGH.")
    scenario = Scenario(source, overrides)
    model, start = scenario.undrawn()
    analysis = scenario.kind.analysis(scenario.drawn(model), start, ring=ring, at_time=at_time)
    variation = None if vary is None else variation_of(model, scenario.drawn, analysis, *vary)
    if plot is not None:
        check_picture(plot)
    analysis.check(will_draw=plot is not None and variation is None)

    thresholds = None if variation is None else analysis.thresholds(*variation, cycles=cycles)
    chose_time = at_time is not None or (variation is not None and variation.key == "time")
    scenario.warn_of_what_analysis_leaves_out(held=analysis.is_frozen and not chose_time)
    if as_json:
        document = {"model": scenario.model} | analysis.json()
        if analysis.is_frozen:
            document["at_time"] = analysis.at_time
        text = json_text(thresholds.added_to(document) if thresholds else document)
    else:
        lines = [f"{scenario.model}: {len(analysis.species)} species", *analysis.lines()]
        if thresholds:
            lines += ["", *thresholds.lines()]
        text = "\n".join(map(printable, lines))

    # The file comes first, in case the pipe closes; but a full disk costs no answer.
    try:
        if plot is not None:
            write_picture(plot, _figure(scenario, analysis, thresholds))
    finally:
        print(text)
    if plot is not None:
        print(f"Saved {plot}", file=sys.stderr if as_json else sys.stdout)
    return analysis.ok and (thresholds is None or bool(thresholds.bifurcations.ok))


def _figure(scenario: Scenario, analysis: Analysis, thresholds: Thresholds | None) -> "Figure":
    """Draw the bifurcations of `--vary`; or a map over two swept parameters; or the one model."""
    from matplotlib.figure import Figure

    from .. import plots

    figure = Figure(dpi=130, layout="constrained")
    (ax,) = plots.add_panels(figure, 1)
    ranges = scenario.parameter_ranges()
    if thresholds is not None:
        thresholds.draw(ax)
    elif len(ranges) == len(scenario.cases) == 2 and analysis.has_map:
        first, second = (entry_of(analysis.model, key) for key in ranges)

        def family(x: Numbers, y: Numbers) -> Model | FieldModel:
            return second.checked(first.checked(analysis.model, x), y)

        analysis.draw_map(family, *ranges.values(), labels=(str(first), str(second)), ax=ax)
    else:
        analysis.draw(ax)
    return figure
