"""Models of one prey and one predator."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._checks import Numbers, require, scalar
from ._base import Model, species_names


class PredatorPrey(Model):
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
        self.prey_growth = scalar(prey_growth, "prey_growth")
        self.predation = scalar(predation, "predation")
        self.mortality = scalar(mortality, "mortality")
        self.conversion = scalar(conversion, "conversion")
        self.species = species_names(species, 2)

    def __check_init__(self) -> None:
        require(self.prey_growth, "prey_growth")
        for name in ("predation", "mortality", "conversion"):
            require(getattr(self, name), name, least=0)

    def f(self, t: Any, n: Array) -> Array:
        prey, predator = n
        return jnp.stack(
            [self.prey_growth - self.predation * predator, self.conversion * prey - self.mortality]
        )
