"""`lvjax analyze`: check everything, compute, then show."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from .. import _limits
from .._errors import InputError, brief, printable, warn
from .._keys import parse_key
from .._text import together
from ..analysis._bifurcations import Bifurcations, bifurcations
from ..analysis._chart import check_range
from ..analysis._dispersion import Dispersion, dispersion
from ..analysis._equilibria import equilibria
from ..analysis._rate import well_mixed
from ..analysis._regime import explanation, regime
from ..analysis._stability import Equilibria
from ..io._findings import bifurcations_json, equilibria_json, json_text, regime_json, waves_json
from ..io._pictures import check_picture, write_picture
from ..io._scenario import Scenario
from ..io._settings import full_key, short_key
from ..models._base import Model, names_of, with_field
from ..models._linear import Community, Competition
from ..models._parameters import Entry, locate
from ..models._schedule import Scheduled
from ..models._spatial import FieldModel, Spatial
from ._verdict import on_equilibria, on_thresholds, on_waves


class _Variation(NamedTuple):
    key: str
    family: Callable[[Any], Model | FieldModel]
    low: float
    high: float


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
    if scenario.kind.build is None and not scenario.kind.field:
        raise InputError(
            "analyze needs a fixed set of species. For a niche model, use lvjax run, "
            "or analyze its continuum: niche-field."
        )
    if ring and not scenario.kind.field:
        raise InputError("--ring is for fields, but this scenario has no [space].")
    changing, start = scenario.fixed_species()
    model = _at(changing, 0.0)
    species = list(names_of(well_mixed(model), None))
    count = len(species)
    variation = None if vary is None else _variation(changing, model, *vary)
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
    _warn_of_what_is_ignored(scenario, variation)
    found = equilibria(model, start if reached else None, ring=ring)
    waves = _waves(model, found, ring) if isinstance(model, FieldModel) else None
    local = model.model if isinstance(model, Spatial) and model.supply is None else model
    verdict = regime(local) if _two_competitors(local) else None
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
            for row, entry in enumerate(document["equilibria"] if waves is not None else ()):
                entry |= waves_json((waves or {}).get(row))
            print(json_text(document))
        else:
            lines = [f"{scenario.model}: {count} species"]
            words = list(on_equilibria(found, reached=reached))
            if waves is not None:
                words += on_waves(found, waves)
            lines += words if verdict is None or waves else [*explanation(verdict), *words[1:]]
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


def _at(model: Any, time: Any) -> Any:
    """The model with its schedules held still."""
    if isinstance(model, Spatial):
        return with_field(model, ("model",), _at(model.model, time))
    return model.at(time) if isinstance(model, Scheduled) else model


def _waves(model: FieldModel, found: Equilibria, ring: bool) -> dict[int, Dispersion]:
    """By row, for the regular states that no absent species can invade."""
    rows = np.flatnonzero(~found.invadable & np.isfinite(found.eigenvalues).all(axis=1))
    return {int(row): dispersion(model, found.abundance[row], ring=ring) for row in rows}


def _variation(model: Any, fixed: Any, key: str, *ends: str) -> _Variation:
    try:
        low, high = map(float, ends)
    except ValueError:
        shown = " ".join((key, *ends))
        raise InputError(f"--vary takes a KEY and two numbers, but got {brief(shown)}.") from None
    check_range(low, high, "The range of --vary")
    if key == "time":
        if not isinstance(
            getattr(model, "model", None) if isinstance(model, Spatial) else model, Scheduled
        ):
            raise InputError("--vary time follows the [schedule], but this scenario has none.")
        return _Variation(key, partial(_at, model), low, high)
    if isinstance(fixed, Spatial) and fixed.supply is None and key.startswith("space.supply"):
        fixed = with_field(fixed, ("supply",), 0 * fixed.range)
    entry = _entry(fixed, key)
    return _Variation(str(entry), lambda value: entry.checked(fixed, value), low, high)


def _entry(model: Any, name: str) -> Entry:
    key = full_key(parse_key(name))
    if key[0] == "space" and key[1:2] not in ((), ("length",), ("spacing",), ("kernel",)):
        if not isinstance(model, Spatial):
            raise InputError(f"{short_key(key)} cannot be varied: the scenario has no [space].")
        return locate(model, key)
    if key[0] != "parameters" or len(key) == 1:
        raise InputError(f"Only a parameter of the model can be varied, not {short_key(key)}.")
    return locate(model, key[1:])


def _two_competitors(model: Any) -> TypeGuard[Model]:
    if isinstance(model, Community):
        competes = (model.interactions <= 0).all() and (np.diag(model.interactions) < 0).all()
        return len(model.species) == 2 and bool(competes)
    return isinstance(model, Competition) and len(model.species) == 2


def _warn_of_what_is_ignored(scenario: Scenario, variation: _Variation | None) -> None:
    tables = {key[0] for key in scenario.settings}
    if "schedule" in tables and (variation is None or variation.key != "time"):
        warn("Parameters with a schedule are held as at t = 0. To follow it: --vary time LOW HIGH.")
    if "sweep" in tables:
        warn(
            "The answer is for one model: a swept key keeps its own value, or else its first case."
        )
    extras = {
        "disturbances": "disturbance" in tables,
        "noise": ("run", "noise") in scenario.settings,
    }
    if ignored := [name for name, given in extras.items() if given]:
        warn(f"The analysis leaves out the scenario's {together(ignored)}.")


def _picture(
    scenario: Scenario,
    model: Any,
    start: Any,
    variation: _Variation | None,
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
    elif len(cases) == 2 and numeric and (waves is not None or _two_competitors(model)):
        first, second = (_entry(model, key) for key in cases)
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
