"""What a fit assumes of a model's parameters before it has seen the user's wishes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, comma_list
from ...models import (
    Community,
    Competition,
    HollingTanner,
    Model,
    ParameterEntry,
    PredatorPrey,
    parameters,
    unscheduled,
)
from .._study.observations import Observations

# A parameter that must be positive is kept above this share of its typical size.
FLOOR = 1e-6


class Prior(NamedTuple):
    """Each field is one number, or one for each entry of the parameter."""

    centre: Any
    """Random starts scatter around this."""
    size: Any
    """A change that would matter."""
    low: Any = -np.inf
    free: Any = True


class Scales(NamedTuple):
    """For each species, a typical growth rate and its greatest abundance."""

    rate: np.ndarray
    abundance: np.ndarray


def scales_of(data: Observations) -> Scales:
    spans = np.ptp(data.time, axis=1)[:, None]
    grown = np.cumsum(np.pad(data.log_change * data.spanned, ((0, 0), (1, 0), (0, 0))), axis=1)
    # Cultures that are known only as shares are taken to grow from their level to about 1.
    change = (np.ptp(grown, axis=1) - np.log(data.level)) / np.where(spans > 0, spans, np.inf)
    most = data.mean_abundance.max(axis=(0, 1)) / data.level
    most = most if data.units is None else np.where(data.signed, data.units, most)
    rate = 3 * change.max(axis=0)
    rate = np.maximum(np.where(data.seen.any(axis=(0, 1)), rate, rate.max()), 1 / data.duration)
    return Scales(rate, np.where(most > 0, most, most.max()))


def driven_by(model: Model, doses: Sequence[str]) -> tuple[ParameterEntry, ...]:
    """The parameters that the doses set: those of their own names, or else that named dose."""
    known = parameters(model)
    sizes = {name: entry.array(model).size for name, entry in known.items()}
    if all(sizes.get(name) == 1 for name in doses):
        return tuple(known[name] for name in doses)
    if sizes.get("dose") == len(doses):
        return (known["dose"],)
    if "dose" in known and np.ndim(known["dose"].array(model)):
        raise InputError(
            f"The model takes {sizes['dose']} doses, but there is {comma_list(doses)}."
        )
    missing = [name for name in doses if sizes.get(name) != 1]
    raise InputError(
        f"{type(model).__name__} has no parameter named {comma_list(missing)}"
        f"{', nor one named dose' * (len(doses) == 1 and missing != ['dose'])}. A dose sets the "
        "parameter of its name. The community model takes any doses."
    )


def priors(model: Model, data: Observations) -> dict[str, Prior]:
    """For the parameters of a built-in model, by name."""
    (rate, most), count = scales_of(data), len(data.species)
    own, model = np.eye(count, dtype=bool), unscheduled(model)
    # Only a model that has a supply has this parameter.
    supply = Prior(rate * most / 100, rate * most / 100, 0)
    if isinstance(model, Competition):
        ratio = most[:, None] / most
        return {
            "growth": Prior(rate, rate, FLOOR * rate),
            "capacity": Prior(most, most, FLOOR * most),
            "alpha": Prior(np.where(own, 1, ratio / count), ratio, free=~own),
            # Counts cannot tell a harvest from lower growth and capacity.
            "harvest": Prior(model.harvest, rate, 0, free=False),
            "supply": supply,
        }
    if isinstance(model, Community):
        effect = rate[:, None] / most
        dose = np.ones(1) if data.dose is None else np.abs(data.dose).max(axis=(0, 1))
        response = rate[:, None] / np.where(dose > 0, dose, 1)
        response = response if np.ndim(model.dose) else response[:, 0]
        return {
            "growth": Prior(rate, rate),
            "interactions": Prior(-effect / np.where(own, 1, 2 * count), effect),
            "susceptibility": Prior(0, response, free=data.dose is not None),
            "dose": Prior(model.dose, 1, free=False),
            "supply": supply,
        }
    if isinstance(model, PredatorPrey):
        sizes = (rate[0], 2 * rate[0] / most[1], rate[1], 2 * rate[1] / most[0])
        names = ("prey_growth", "predation", "mortality", "conversion")
        return {name: Prior(size, size, 0) for name, size in zip(names, sizes, strict=True)}
    if isinstance(model, HollingTanner):
        return {
            "predation": Prior(1, 1, 0),
            "saturation": Prior(0.3, 0.3, FLOOR),
            "predator_growth": Prior(0.3, 0.3, FLOOR),
        }
    return {}
