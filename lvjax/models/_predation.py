"""Models of one prey and one predator."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._built import CheckedModule
from .._checks import as_scalar, check_bounds
from .._species import species_names
from .._types import Numbers
from ..programs import not_a_switch
from ._base import Model


class PredatorPrey(Model, CheckedModule):
    """The classical model of Lotka and Volterra: dp/dt = p (α − β q), dq/dt = q (δ p − γ).

    `prey_growth` is α, `predation` β, `mortality` γ and `conversion` δ. The prey p comes first.
    Orbits are closed, around the centre (γ/δ, α/β).
    """

    prey_growth: Numbers
    predation: Numbers
    mortality: Numbers
    conversion: Numbers
    species: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        prey_growth: Any,
        predation: Any,
        mortality: Any,
        conversion: Any,
        *,
        species: Sequence[str] = ("prey", "predator"),
    ) -> None:
        self.prey_growth = as_scalar(prey_growth, "prey_growth")
        self.predation = as_scalar(predation, "predation")
        self.mortality = as_scalar(mortality, "mortality")
        self.conversion = as_scalar(conversion, "conversion")
        self.species = species_names(species, 2)

    def __check_init__(self) -> None:
        check_bounds(self.prey_growth, "prey_growth")
        for name in ("predation", "mortality", "conversion"):
            check_bounds(getattr(self, name), name, least=0)

    def f(self, t: Any, n: Array) -> Array:
        prey, predator = n
        return jnp.stack(
            [self.prey_growth - self.predation * predator, self.conversion * prey - self.mortality]
        )


class HollingTanner(Model, CheckedModule):
    """Saturating predation: dp/dt = p (1 − p − a q / (p + b)), dq/dt = c q (1 − q / p).

    `predation` is a, `saturation` b and `predator_growth` c. The prey p comes first, and sets the
    predator's capacity. With no prey the predator's rate is −∞, so it dies at once. With almost
    none, q / p counts as at most 1e8, which keeps its fall slow enough to follow.
    """

    predation: Numbers
    saturation: Numbers
    predator_growth: Numbers
    species: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        predation: Any,
        saturation: Any,
        predator_growth: Any,
        *,
        species: Sequence[str] = ("prey", "predator"),
    ) -> None:
        self.predation = as_scalar(predation, "predation")
        self.saturation = as_scalar(saturation, "saturation")
        self.predator_growth = as_scalar(predator_growth, "predator_growth")
        self.species = species_names(species, 2)

    def __check_init__(self) -> None:
        check_bounds(self.predation, "predation", least=0)
        check_bounds(self.saturation, "saturation", above=0)
        check_bounds(self.predator_growth, "predator_growth", above=0)

    def f(self, t: Any, n: Array) -> Array:
        prey, predator = n

        def limitation() -> Array:
            # A common unit keeps the derivative finite, however few there are of both.
            unit = jax.lax.stop_gradient(jnp.where(prey > 0, jnp.maximum(prey, predator), 1))
            crowding = (predator / unit) / jnp.maximum(prey / unit, 1e-8)
            return jnp.where(prey > 0, self.predator_growth * (1 - crowding), -jnp.inf)

        return jnp.stack(
            [
                1 - prey - self.predation * predator / (prey + self.saturation),
                not_a_switch(limitation),
            ]
        )
