"""Typical sizes and limits of a model's parameters, from the data and before `fix` or `bounds`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, comma_list
from ..._types import Numbers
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
    """What is assumed of a parameter. Each field is one value, or one for each of its entries."""

    centre: Numbers
    """Random starting points scatter around this."""
    size: Numbers
    """A change that would matter."""
    low: Numbers = -np.inf
    """The least value that the model allows."""
    free: Numbers = True
    """Whether it is fitted by default."""


class Scales(NamedTuple):
    """For each species, a typical growth rate and its greatest abundance."""

    rate: Float[np.ndarray, " species"]
    abundance: Float[np.ndarray, " species"]


def scales_of(data: Observations) -> Scales:
    """Return the scales that the counts suggest. A rate is three times the fastest mean rate."""
    spans = np.ptp(data.time, axis=1)[:, None]
    log_growth = np.cumsum(np.pad(data.log_change * data.spanned, ((0, 0), (1, 0), (0, 0))), axis=1)
    # Cultures that are known only as shares are taken to grow from their level to about 1.
    mean_rate = (np.ptp(log_growth, axis=1) - np.log(data.level)) / np.where(
        spans > 0, spans, np.inf
    )
    greatest = data.mean_abundance.max(axis=(0, 1)) / data.level
    greatest = greatest if data.units is None else np.where(data.signed, data.units, greatest)
    rate = 3 * mean_rate.max(axis=0)
    rate = np.maximum(np.where(data.seen.any(axis=(0, 1)), rate, rate.max()), 1 / data.duration)
    return Scales(rate, np.where(greatest > 0, greatest, greatest.max()))


def driven_by(model: Model, doses: Sequence[str]) -> tuple[ParameterEntry, ...]:
    """Return the parameters that the doses set: those of their names, or else that named dose."""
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
    nor_dose = ", nor one named dose" if len(doses) == 1 and missing != ["dose"] else ""
    raise InputError(
        f"{type(model).__name__} has no parameter named {comma_list(missing)}{nor_dose}. "
        "A dose sets the parameter of its name. The community model takes any doses."
    )


def priors(model: Model, data: Observations) -> dict[str, Prior]:
    """Return the prior of each parameter of a built-in model, by name; none for any other model.

    Without a prior a parameter has no lower limit, so each built-in model needs a branch here.
    """
    rate, greatest = scales_of(data)
    count = len(data.species)
    diagonal = np.eye(count, dtype=bool)
    model = unscheduled(model)
    # Only a model that has a supply has this parameter.
    supply = Prior(rate * greatest / 100, rate * greatest / 100, 0)
    if isinstance(model, Competition):
        ratio = greatest[:, None] / greatest
        return {
            "growth": Prior(rate, rate, FLOOR * rate),
            "capacity": Prior(greatest, greatest, FLOOR * greatest),
            "alpha": Prior(np.where(diagonal, 1, ratio / count), ratio, free=~diagonal),
            # Counts cannot tell a harvest from lower growth and capacity.
            "harvest": Prior(model.harvest, rate, 0, free=False),
            "supply": supply,
        }
    if isinstance(model, Community):
        effect = rate[:, None] / greatest
        dose = np.ones(1) if data.dose is None else np.abs(data.dose).max(axis=(0, 1))
        response = rate[:, None] / np.where(dose > 0, dose, 1)
        response = response if np.ndim(model.dose) else response[:, 0]
        return {
            "growth": Prior(rate, rate),
            "interactions": Prior(-effect / np.where(diagonal, 1, 2 * count), effect),
            "susceptibility": Prior(0, response, free=data.dose is not None),
            "dose": Prior(model.dose, 1, free=False),
            "supply": supply,
        }
    if isinstance(model, PredatorPrey):
        sizes = (rate[0], 2 * rate[0] / greatest[1], rate[1], 2 * rate[1] / greatest[0])
        names = ("prey_growth", "predation", "mortality", "conversion")
        return {name: Prior(size, size, 0) for name, size in zip(names, sizes, strict=True)}
    if isinstance(model, HollingTanner):
        return {
            "predation": Prior(1, 1, 0),
            "saturation": Prior(0.3, 0.3, FLOOR),
            "predator_growth": Prior(0.3, 0.3, FLOOR),
        }
    return {}
