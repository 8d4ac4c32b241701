"""Parameters that are drawn at random: from a scenario's settings, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import as_scalar, check_bounds
from .._errors import InputError
from .._keys import Key
from ..models import MOMENTS, Random
from ._settings import Schema, Settings, short_key

# Those that have no fixed diagonal get this one, unless they are given another.
_DIAGONAL = -1.0


def is_moment(key: Key, species: Any = ()) -> bool:
    """Whether a key, such as `alpha.mean`, is part of a law. A species' name comes first."""
    named = key[0] in ("parameters", "space") and len(key) == 3 and key[2] not in species
    return named and (key[2] in MOMENTS or key[1:] == ("interactions", "diagonal"))


def drawn_model_in(
    schema: Schema, settings: Settings, build: Callable[[Schema, Settings], Any]
) -> Any:
    """What `build` makes of a scenario, with the laws of any parameters that are random."""
    settings, laws = _without_laws(schema, settings)
    model = build(schema, settings)
    return Random(model, **laws) if laws else model


def _without_laws(schema: Schema, settings: Settings) -> tuple[Settings, dict[str, dict[str, Any]]]:
    """The settings of the model about which the draws scatter; and the laws, by parameter."""
    species, laws = settings.get(("species",), ()), {}
    plain = {key: value for key, value in settings.items() if not is_moment(key, species)}
    for key in settings:
        if key not in plain:
            laws.setdefault(key[:2], {})[key[2]] = settings[key]
    for whole, law in laws.items():
        name = short_key(whole)
        if "mean" not in law:
            if "diagonal" in law:
                raise InputError(f"{name}.diagonal goes with {name}.mean, which is missing.")
            continue
        for key in plain:
            if key[:2] == whole and key[2:] and key[2:] != key[2:3] * 2:
                raise InputError(
                    f"{short_key(key)} would be drawn over, since {name} has a mean. Give {name} "
                    f"its values in place of that mean, and set {name}.deviation to scatter them."
                )
        mean = check_bounds(as_scalar(law["mean"], f"{name}.mean"), f"{name}.mean")
        if name == "interactions" and schema.setting(whole).axes == 2:
            if "diagonal" in law or whole not in plain:
                own = as_scalar(law.pop("diagonal", _DIAGONAL), f"{name}.diagonal")
                plain[whole] = np.where(np.eye(len(species)), own, mean)
        else:
            plain[whole] = mean
    return plain, {short_key(whole): law for whole, law in laws.items()}


def with_laws(settings: Settings, model: Random) -> Settings:
    """The settings of a random model, from those of the model inside."""
    settings, laws = dict(settings), model._laws
    for entry in laws.entries:
        whole, values = ("parameters", *entry.key)[-2:], entry.array(model.model)
        moments = {name: float(laws.moments[f"{entry}.{name}"]) for name in MOMENTS}
        moments = dict(list(moments.items())[: 4 if values.ndim == 2 else 2])
        if np.isnan(moments["mean"]):
            del moments["mean"]
        elif values.ndim < 2 or not np.ptp(np.diag(values)):
            settings.pop(whole, None)
            if values.ndim == 2 and not entry.unit_diagonal:
                moments["diagonal"] = float(values[0, 0])
        settings |= {(*whole, name): value for name, value in moments.items()}
    return settings
