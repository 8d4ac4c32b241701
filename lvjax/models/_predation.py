"""Models of one prey and one predator."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Real

from .._built import CheckedModule
from .._checks import as_scalar, check_bounds
from .._species import species_names
from .._types import Numbers, Scalar
from ..programs import not_a_switch
from ._base import Model

# Holling–Tanner counts the prey as at least this share of the predators. That bounds the
# predator's rate of decline, which a solver could not otherwise follow.
_LEAST_PREY_SHARE = 1e-8


class PredatorPrey(Model, CheckedModule):
    """The classical predator–prey model of Lotka and Volterra.

        dp/dt = p (α − β q),    dq/dt = q (δ p − γ)

    The prey p comes first, and the predator q second. With positive parameters the orbits are
    closed, around the centre (γ/δ, α/β). Each parameter is one number.

    Args:
        prey_growth: α, the prey's growth rate without predators.
        predation: β, the prey's death rate for each predator.
        mortality: γ, the predator's death rate without prey.
        conversion: δ, the predator's birth rate for each prey.
        species: The two names. By default "prey" and "predator".

    Examples:
        Both rates vanish at the centre, which here is (3, 2).

        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> model = lv.PredatorPrey(prey_growth=1, predation=0.5, mortality=0.75, conversion=0.25)
        >>> print(model.f(0, np.array([3.0, 2.0])))
        [0. 0.]
    """

    prey_growth: Float[Numbers, ""]
    predation: Float[Numbers, ""]
    mortality: Float[Numbers, ""]
    conversion: Float[Numbers, ""]
    species: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        prey_growth: Scalar,
        predation: Scalar,
        mortality: Scalar,
        conversion: Scalar,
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

    def f(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Array, " species"]:
        prey, predator = n
        return jnp.stack(
            [self.prey_growth - self.predation * predator, self.conversion * prey - self.mortality]
        )


class HollingTanner(Model, CheckedModule):
    """The Holling–Tanner model: a predator that saturates, and whose capacity is set by its prey.

        dp/dt = p (1 − p − a q / (p + b)),    dq/dt = c q (1 − q / p)

    This is the dimensionless form of Simoy and Kuperman (2022), with a type II functional response.
    The prey p comes first, and the predator q second. With no prey the predator's rate is −∞, so it
    dies at once. With almost none, q / p counts as at most 1e8, which keeps its fall slow enough to
    follow. Each parameter is one number.

    Args:
        predation: a, the greatest rate at which one predator eats.
        saturation: b, the abundance of prey at which it eats at half that rate.
        predator_growth: c, the predator's intrinsic growth rate, relative to the prey's.
        species: The two names. By default "prey" and "predator".

    Examples:
        At coexistence q = p and (1 − p)(p + b) = a p, which here gives p = 0.5.

        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> model = lv.HollingTanner(predation=1, saturation=0.5, predator_growth=0.1)
        >>> print(model.f(0, np.array([0.5, 0.5])))
        [0. 0.]
    """

    predation: Float[Numbers, ""]
    saturation: Float[Numbers, ""]
    predator_growth: Float[Numbers, ""]
    species: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        predation: Scalar,
        saturation: Scalar,
        predator_growth: Scalar,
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

    def f(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Array, " species"]:
        prey, predator = n

        def predator_rate() -> Array:
            # A common unit keeps the derivative finite, however few there are of both.
            unit = jax.lax.stop_gradient(jnp.where(prey > 0, jnp.maximum(prey, predator), 1))
            crowding = (predator / unit) / jnp.maximum(prey / unit, _LEAST_PREY_SHARE)
            return jnp.where(prey > 0, self.predator_growth * (1 - crowding), -jnp.inf)

        return jnp.stack(
            [
                1 - prey - self.predation * predator / (prey + self.saturation),
                not_a_switch(predator_rate),
            ]
        )


PredationModel = PredatorPrey | HollingTanner
"""The built-in models whose first species is the prey, and whose second is its predator.

A fit matches a table's columns to those roles, and gives no regime of competition for them.
"""
