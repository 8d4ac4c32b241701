"""Parameters that are drawn at random: from a scenario's settings, and back.

A scenario gives a parameter's distribution by its moments, with keys such as `alpha.mean` and
`alpha.deviation`. The model is then a `Random` one.
"""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np

from .._checks import as_scalar, check_bounds
from .._errors import InputError
from .._keys import Key
from ..models import MOMENTS, FieldModel, Model, Random
from ._settings import Schema, Settings, short_key

_Model = TypeVar("_Model", bound=Model | FieldModel)

# The diagonal of random interactions, unless the scenario gives another.
_DEFAULT_DIAGONAL = -1.0


def is_moment(key: Key, species: Collection[str] = ()) -> bool:
    """Whether a key, such as `alpha.mean`, describes the distribution of a random parameter.

    If one of the `species` has the name of a moment, the key means that species' entry instead.
    """
    if key[0] not in ("parameters", "space") or len(key) != 3 or key[2] in species:
        return False
    return key[2] in MOMENTS or key[1:] == ("interactions", "diagonal")


def read_random_model(
    schema: Schema, settings: Settings, read: Callable[[Schema, Settings], _Model]
) -> _Model | Random:
    """Build a scenario's model with `read`, and wrap it in `Random` if any parameter is random."""
    settings, distributions = _split_distributions(schema, settings)
    model = read(schema, settings)
    return Random(model, **distributions) if distributions else model


def _split_distributions(
    schema: Schema, settings: Settings
) -> tuple[Settings, dict[str, dict[str, Any]]]:
    """Return the settings of the model about which the draws scatter; and each one's moments.

    A parameter that has a `mean` takes that as its value in the first.
    """
    species = settings.get(("species",), ())
    fixed: Settings = {}
    distributions: dict[Key, dict[str, Any]] = {}
    for key, value in settings.items():
        if is_moment(key, species):
            distributions.setdefault(key[:2], {})[key[2]] = value
        else:
            fixed[key] = value

    for whole, moments in distributions.items():
        name = short_key(whole)
        if "mean" not in moments:
            if "diagonal" in moments:
                raise InputError(f"{name}.diagonal goes with {name}.mean, which is missing.")
            continue
        for key in fixed:
            # The diagonal of a matrix is not drawn, so its entries may still be set.
            entry = key[2:]
            if key[:2] == whole and entry and entry != (entry[0], entry[0]):
                raise InputError(
                    f"{short_key(key)} would be drawn over, since {name} has a mean. Give {name} "
                    f"its values in place of that mean, and set {name}.deviation to scatter them."
                )
        mean = check_bounds(as_scalar(moments["mean"], f"{name}.mean"), f"{name}.mean")
        if name == "interactions" and schema.setting(whole).axes == 2:
            if "diagonal" in moments or whole not in fixed:
                diagonal = as_scalar(moments.pop("diagonal", _DEFAULT_DIAGONAL), f"{name}.diagonal")
                fixed[whole] = np.where(np.eye(len(species)), diagonal, mean)
        else:
            fixed[whole] = mean
    return fixed, {short_key(whole): moments for whole, moments in distributions.items()}


def with_distribution_settings(settings: Settings, model: Random) -> Settings:
    """Return the settings of a random model, given those of the model that it wraps."""
    settings = dict(settings)
    distributions = model._laws
    for entry in distributions.entries:
        # A key such as ("space", "range") has its table already.
        whole = ("parameters", *entry.key)[-2:]
        values = entry.array(model.model)
        is_matrix = values.ndim == 2
        # Only a matrix has moments beyond the mean and the deviation.
        names = MOMENTS if is_matrix else MOMENTS[:2]
        moments = {name: float(distributions.moments[f"{entry}.{name}"]) for name in names}
        if np.isnan(moments["mean"]):
            del moments["mean"]
        elif values.ndim < 2 or not np.ptp(np.diag(values)):
            # The mean replaces the values, but for a diagonal that is the same throughout.
            settings.pop(whole, None)
            if is_matrix and not entry.unit_diagonal:
                moments["diagonal"] = float(values[0, 0])
        settings |= {(*whole, name): value for name, value in moments.items()}
    return settings
