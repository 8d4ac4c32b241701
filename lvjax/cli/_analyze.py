"""`lvjax analyze`: check everything, compute, then show."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, brief, printable, warn
from .._keys import parse_key
from .._text import together
from ..analysis._bifurcations import Bifurcations, bifurcations
from ..analysis._chart import check_range
from ..analysis._equilibria import equilibria
from ..analysis._regime import explanation, regime
from ..io._findings import bifurcations_json, equilibria_json, json_text, regime_json
from ..io._pictures import check_picture, write_picture
from ..io._scenario import Scenario
from ..io._settings import full_key, short_key
from ..models._base import Model
from ..models._linear import Community, Competition
from ..models._parameters import Entry, locate
from ..models._schedule import Scheduled
from ._verdict import on_equilibria, on_thresholds


class _Variation(NamedTuple):
    key: str
    family: Callable[[Any], Model]
    low: float
    high: float


def analyze(
    source: str,
    overrides: Sequence[str],
    vary: tuple[str, str, str] | None,
    *,
    plot: Path | None,
    as_json: bool,
) -> bool:
    """Whether every search came to an answer."""
    scenario = Scenario(source, overrides)
    if scenario.kind.build is None:
        raise InputError("analyze needs a fixed set of species. For a niche model, use lvjax run.")
    changing, start = scenario.fixed_species()
    model = changing.at(0.0) if isinstance(changing, Scheduled) else changing
    count = len(scenario.species)
    variation = None if vary is None else _variation(changing, model, *vary)
    reached = count > _limits.LINEAR_SUBSET_SPECIES
    if reached and start is None and variation is None:
        raise InputError(
            f"Past {_limits.LINEAR_SUBSET_SPECIES} species, analyze finds the state reached from a "
            f"start, and this scenario has {count}. Give initial.abundance."
        )
    if plot is not None:
        check_picture(plot)
        if variation is None and count != 2:
            raise InputError(
                f"A phase plane needs two species, but this model has {count}. "
                "With --vary, --plot draws a bifurcation diagram of any number."
            )

    thresholds = None if variation is None else bifurcations(*variation[1:], progress=True)
    _warn_of_what_is_ignored(scenario, variation)
    found = equilibria(model, start if reached else None)
    verdict = regime(model) if _two_competitors(model) else None
    try:
        if plot is not None:
            write_picture(plot, _picture(scenario, model, start, variation, thresholds))
    finally:
        if as_json:
            document = {"model": scenario.model, "species": scenario.species}
            document |= equilibria_json(found) | ({} if verdict is None else regime_json(verdict))
            document |= {} if thresholds is None else bifurcations_json(thresholds)
            print(json_text(document))
        else:
            lines = [f"{scenario.model}: {count} species"]
            words = list(on_equilibria(found, reached=reached))
            lines += words if verdict is None else [*explanation(verdict), *words[1:]]
            if variation is not None and thresholds is not None:
                key, family = variation[:2]
                lines += ["", *on_thresholds(thresholds, key, lambda p: equilibria(family(p)))]
            print("\n".join(map(printable, lines)))
    if plot is not None:
        print(f"Saved {plot}", file=sys.stderr if as_json else sys.stdout)
    return bool(found.count) and (thresholds is None or bool(thresholds.ok))


def _variation(model: Model, fixed: Model, key: str, *ends: str) -> _Variation:
    try:
        low, high = map(float, ends)
    except ValueError:
        shown = " ".join((key, *ends))
        raise InputError(f"--vary takes a KEY and two numbers, but got {brief(shown)}.") from None
    check_range(low, high, "The range of --vary")
    if key == "time":
        if not isinstance(model, Scheduled):
            raise InputError("--vary time follows the [schedule], but this scenario has none.")
        return _Variation(key, model.at, low, high)
    entry = _entry(fixed, key)
    return _Variation(str(entry), lambda value: entry.checked(fixed, value), low, high)


def _entry(model: Model, name: str) -> Entry:
    key = full_key(parse_key(name))
    if key[0] != "parameters" or len(key) == 1:
        raise InputError(f"Only a parameter of the model can be varied, not {short_key(key)}.")
    return locate(model, key[1:])


def _two_competitors(model: Model) -> bool:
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
    model: Model,
    start: Any,
    variation: _Variation | None,
    thresholds: Bifurcations | None,
) -> Any:
    from matplotlib.figure import Figure

    from .. import plots

    figure = Figure(figsize=(8, 5), dpi=130, layout="constrained")
    ax, cases = figure.add_subplot(), scenario.cases
    numeric = all(
        full_key(parse_key(key))[0] == "parameters"
        and all(type(value) in (int, float) for value in values)
        and min(values) < max(values)
        for key, values in cases.items()
    )
    if variation is not None and thresholds is not None:
        plots.bifurcation_diagram(thresholds, label=variation.key, ax=ax)
    elif len(cases) == 2 and numeric and _two_competitors(model):
        first, second = (_entry(model, key) for key in cases)
        x_range, y_range = ((min(values), max(values)) for values in cases.values())

        def family(x: Any, y: Any) -> Model:
            return second.checked(first.checked(model, x), y)

        plots.regime_map(family, x_range, y_range, labels=(str(first), str(second)), ax=ax)
    else:
        plots.phase_plane(model, start, ax=ax)
    return figure
