"""`lvjax analyze`: check everything, compute, then show."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError, printable
from ..kinds import Analysis, HabitatAnalysis, bifurcations_json
from ..results import check_picture, json_text, write_picture
from ..scenarios import Scenario, Variation, entry_of, variation_of
from ..stability import equilibria
from ..thresholds import Bifurcations, bifurcations, on_thresholds
from ._habitat import analyze_habitat


def analyze(
    source: str,
    overrides: Sequence[str],
    vary: tuple[str, str, str] | None,
    *,
    cycles: bool,
    ring: bool,
    plot: Path | None,
    as_json: bool,
) -> bool:
    """Whether every search came to an answer."""
    if cycles and vary is None:
        raise InputError("--cycles follows cycles along a parameter. Add --vary KEY LOW HIGH.")
    scenario = Scenario(source, overrides)
    model, start = scenario.undrawn()
    analysis = scenario.kind.analysis(scenario.drawn(model), start, ring=ring)
    if isinstance(analysis, HabitatAnalysis):
        if cycles:
            raise InputError("--cycles is for a model without space.")
        return analyze_habitat(scenario, model, analysis, vary, plot=plot, as_json=as_json)
    variation = vary and variation_of(model, scenario.drawn, analysis.model, *vary)
    if plot is not None:
        check_picture(plot)
    analysis.check(drawn=plot is not None and variation is None)
    initial = analysis.start_for_thresholds() if variation and not cycles else None
    options = {"cycles": cycles, "initial": initial, "ring": ring, "progress": True}
    thresholds = variation and bifurcations(*variation[1:], **options)
    in_time = analysis.periodic or bool(variation and variation.key == "time")
    scenario.warn_of_what_analysis_leaves_out(in_time=in_time)
    if as_json:
        document = {"model": scenario.model} | analysis.json()
        if thresholds is not None:
            document |= bifurcations_json(thresholds)
            document["notes"] = [*document["notes"], *thresholds._notes]
        text = json_text(document)
    else:
        lines = [f"{scenario.model}: {len(analysis.species)} species", *analysis.lines()]
        if variation is not None and thresholds is not None:
            key, family = variation[:2]
            words = on_thresholds(
                thresholds,
                key,
                lambda p: equilibria(family(p), ring=ring),
                cycles=cycles and not analysis.periodic,
            )
            lines += ["", *words]
        text = "\n".join(map(printable, lines))
    try:
        if plot is not None:
            write_picture(plot, _picture(scenario, analysis, variation, thresholds))
    finally:
        print(text)
    if plot is not None:
        print(f"Saved {plot}", file=sys.stderr if as_json else sys.stdout)
    found = analysis.equilibria
    return bool(found.count or found._drained.any()) and (thresholds is None or bool(thresholds.ok))


def _picture(
    scenario: Scenario,
    analysis: Analysis,
    variation: Variation | None,
    thresholds: Bifurcations | None,
) -> Any:
    from matplotlib.figure import Figure

    from .. import plots

    figure = Figure(figsize=(8, 5), dpi=130, layout="constrained")
    ax, ranges = figure.add_subplot(), scenario.parameter_ranges()
    if variation is not None and thresholds is not None:
        plots.bifurcation_diagram(thresholds, label=variation.key, ax=ax)
    elif len(ranges) == len(scenario.cases) == 2 and analysis.has_map:
        first, second = (entry_of(analysis.model, key) for key in ranges)

        def family(x: Any, y: Any) -> Any:
            return second.checked(first.checked(analysis.model, x), y)

        analysis.draw_map(family, *ranges.values(), labels=(str(first), str(second)), ax=ax)
    else:
        analysis.draw(ax)
    return figure
