"""`lvjax analyze`: check everything, compute, then show."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError, printable
from .._keys import parse_key
from ..kinds._findings import bifurcations_json, equilibria_json, json_text, regime_json, waves_json
from ..models._base import names_of
from ..models._spatial import FieldModel, Spatial, held_at
from ..results._pictures import check_picture, write_picture
from ..scenarios._scenario import Scenario
from ..scenarios._toml import full_key
from ..scenarios._variation import Variation, entry_of, variation_of
from ..stability._classification import Equilibria
from ..stability._dispersion import Dispersion, dispersion
from ..stability._equilibria import equilibria
from ..stability._rate import well_mixed
from ..stability._regime import are_two_competitors, explanation, regime
from ..stability._words import on_equilibria, on_thresholds, on_waves
from ..thresholds._bifurcations import Bifurcations, bifurcations


def analyze(
    source: str,
    overrides: Sequence[str],
    vary: tuple[str, str, str] | None,
    *,
    ring: bool,
    plot: Path | None,
    as_json: bool,
) -> bool:
    """Whether every search came to an answer."""
    scenario = Scenario(source, overrides)
    if scenario.kind.assembles:
        raise InputError(
            "analyze needs a fixed set of species. For a niche model, use lvjax run, "
            "or analyze its continuum: niche-field."
        )
    if ring and not scenario.kind.field:
        raise InputError("--ring is for fields, but this scenario has no [space].")
    changing, start = scenario.fixed_species()
    model = held_at(changing, 0.0)
    species = list(names_of(well_mixed(model), None))
    count = len(species)
    variation = None if vary is None else variation_of(changing, model, *vary)
    reached = count > _limits.LINEAR_SUBSET_SPECIES
    if reached and start is None and variation is None:
        raise InputError(
            f"Past {_limits.LINEAR_SUBSET_SPECIES} species, analyze finds the state reached from a "
            f"start, and this scenario has {count}. Give initial.abundance."
        )
    if plot is not None:
        check_picture(plot)
        if variation is None and count != 2 and not scenario.kind.field:
            raise InputError(
                f"A phase plane needs two species, but this model has {count}. "
                "With --vary, --plot draws a bifurcation diagram of any number."
            )

    thresholds = variation and bifurcations(*variation[1:], ring=ring, progress=True)
    scenario.warn_of_what_analysis_leaves_out(in_time=bool(variation and variation.key == "time"))
    found = equilibria(model, start if reached else None, ring=ring)
    waves = _waves(model, found, ring) if isinstance(model, FieldModel) else None
    local = model.model if isinstance(model, Spatial) and model.supply is None else model
    verdict = regime(local) if are_two_competitors(local) else None
    try:
        if plot is not None:
            write_picture(
                plot, _picture(scenario, model, start, variation, thresholds, waves, ring)
            )
    finally:
        if as_json:
            document: dict[str, Any] = {"model": scenario.model, "species": species}
            document |= equilibria_json(found) | ({} if verdict is None else regime_json(verdict))
            document |= {} if thresholds is None else bifurcations_json(thresholds)
            if waves is not None:
                for row, entry in enumerate(document["equilibria"]):
                    entry |= waves_json(waves.get(row))
            print(json_text(document))
        else:
            lines = [f"{scenario.model}: {count} species"]
            words = list(on_equilibria(found, reached=reached))
            if waves is not None:
                words += on_waves(found, waves)
            elif verdict is not None:
                words[:1] = explanation(verdict)
            lines += words
            if variation is not None and thresholds is not None:
                key, family = variation[:2]
                lines += [
                    "",
                    *on_thresholds(thresholds, key, lambda p: equilibria(family(p), ring=ring)),
                ]
            print("\n".join(map(printable, lines)))
    if plot is not None:
        print(f"Saved {plot}", file=sys.stderr if as_json else sys.stdout)
    return bool(found.count) and (thresholds is None or bool(thresholds.ok))


def _waves(model: FieldModel, found: Equilibria, ring: bool) -> dict[int, Dispersion]:
    """By row, for the regular states that no absent species can invade."""
    rows = np.flatnonzero(~found.invadable & np.isfinite(found.eigenvalues).all(axis=1))
    return {int(row): dispersion(model, found.abundance[row], ring=ring) for row in rows}


def _picture(
    scenario: Scenario,
    model: Any,
    start: Any,
    variation: Variation | None,
    thresholds: Bifurcations | None,
    waves: dict[int, Dispersion] | None,
    ring: bool,
) -> Any:
    from matplotlib.figure import Figure

    from .. import plots

    figure = Figure(figsize=(8, 5), dpi=130, layout="constrained")
    ax, cases = figure.add_subplot(), scenario.cases
    numeric = all(
        full_key(parse_key(key))[0] in ("parameters", "space")
        and all(type(value) in (int, float) for value in values)
        and min(values) < max(values)
        for key, values in cases.items()
    )
    if variation is not None and thresholds is not None:
        plots.bifurcation_diagram(thresholds, label=variation.key, ax=ax)
    elif len(cases) == 2 and numeric and (waves is not None or are_two_competitors(model)):
        first, second = (entry_of(model, key) for key in cases)
        x_range, y_range = ((min(values), max(values)) for values in cases.values())

        def family(x: Any, y: Any) -> Any:
            return second.checked(first.checked(model, x), y)

        draw = plots.regime_map if waves is None else partial(plots.stability_map, ring=ring)
        draw(family, x_range, y_range, labels=(str(first), str(second)), ax=ax)
    elif waves is not None:
        if not waves:
            raise InputError("There is no uniform state whose dispersion could be drawn.")
        plots.dispersion(*list(waves.values())[:7], ax=ax)
    else:
        plots.phase_plane(model, start, ax=ax)
    return figure
