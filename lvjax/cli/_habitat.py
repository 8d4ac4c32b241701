"""`lvjax analyze`, for a field that has no uniform state."""

import sys
from pathlib import Path
from typing import Any

from .._errors import printable
from ..kinds import HabitatAnalysis, bifurcations_json
from ..results import check_picture, json_text, write_picture
from ..scenarios import Scenario, variation_of
from ..thresholds import of_habitat, persistence


def analyze_habitat(
    scenario: Scenario,
    model: Any,
    analysis: HabitatAnalysis,
    vary: tuple[str, str, str] | None,
    *,
    plot: Path | None,
    as_json: bool,
) -> bool:
    """The invasion rates of the empty habitat, and any thresholds of persistence."""
    variation = vary and variation_of(model, scenario.drawn, analysis.model, *vary)
    key = variation.key if variation else ""
    if plot is not None:
        check_picture(plot)
    found = variation and persistence(*variation[1:])
    points = of_habitat(found, *variation[2:]) if found and variation else None
    scenario.warn_of_what_analysis_leaves_out(in_time=key == "time")
    if as_json:
        thresholds = {} if points is None else bifurcations_json(points)
        for row in thresholds.get("bifurcations", ()):
            row["abundance"] = [None if n != n else n for n in row["abundance"]]
        print(json_text({"model": scenario.model} | analysis.json() | thresholds))
    else:
        lines = [f"{scenario.model}: {len(analysis.species)} species", *analysis.lines()]
        lines += [] if points is None else ["", *analysis.on_thresholds(points, key)]
        print("\n".join(map(printable, lines)))
    if plot is not None:
        from matplotlib.figure import Figure

        from .. import plots

        (ax,) = plots.panels(figure := Figure(dpi=130, layout="constrained"), 1)
        if found:
            analysis.draw_rates(found, key, ax)
        else:
            analysis.draw(ax)
        write_picture(plot, figure)
        print(f"Saved {plot}", file=sys.stderr if as_json else sys.stdout)
    return True
