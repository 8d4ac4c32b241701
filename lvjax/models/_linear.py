"""`Community` and `Competition`: the models whose per-capita rate is linear in the abundances."""

import abc
import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Real

from .._built import CheckedModule, mark_checked
from .._checks import (
    as_floats,
    as_scalar,
    check_bounds,
    describe_shape,
    is_traced,
    per_pair,
    per_species,
)
from .._errors import InputError, warn
from .._types import Matrix, Numbers, PerPair, PerSpecies, Scalar, Vector
from ._base import Model, SpeciesArgument, infer_species, with_field

# How far a diagonal entry of alpha may lie from 1. It allows for the rounding of 32-bit floats.
_DIAGONAL_TOLERANCE = 1e-6


class _LinearModel(Model, CheckedModule):
    """A model dn/dt = n × (a linear function of n) + supply, where the supply may be None."""

    supply: eqx.AbstractVar[Numbers | None]

    @abc.abstractmethod
    def _linear(self, n: Array) -> Array:
        """Return the per-capita rate without the supply."""

    def f(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Numbers, " species"]:
        if self.supply is None:
            return self._linear(n)
        n = jnp.asarray(n)
        at_zero = jnp.where(self.supply > 0, jnp.inf, 0)
        return self._linear(n) + jnp.where(n != 0, self.supply / jnp.where(n != 0, n, 1), at_zero)

    def dndt(self, t: Scalar, n: Real[Numbers, " species"]) -> Float[Numbers, " species"]:
        return super().dndt(t, n) if self.supply is None else n * self._linear(n) + self.supply

    @property
    def _whole(self) -> bool:
        return self.supply is not None

    def _parts(self, t: Scalar, n: Array) -> tuple[Array, Array]:
        """Return the rate and the inflow for `Kinetics.parts`, which need not then derive them."""
        return self._linear(n), jnp.asarray(self.supply)

    def __check_init__(self) -> None:
        if self.supply is not None:
            check_bounds(self.supply, "supply", least=0)


def _species_and_supply(
    species: SpeciesArgument, supply: PerSpecies | None, **parameters: Numbers
) -> tuple[tuple[str, ...], Float[Numbers, " species"] | None]:
    """Return the names of the species, and the supply of each, or None if there is none."""
    if supply is None:
        return infer_species(species, **parameters), None
    names = infer_species(species, **parameters, supply=as_floats(supply, "supply"))
    return names, per_species(supply, "supply", len(names))


class Community(_LinearModel):
    """The generalised Lotka–Volterra model (gLV), given by its matrix of interactions.

        dn_i/dt = n_i (r_i + Σ_j A_ij n_j + ε_i u) + s_i

    The dose term is that of Stein et al. (2013). One number stands for all species, or for all
    pairs. Each argument becomes an attribute of the same name, with the full shape.

    Args:
        growth: r, the intrinsic growth rates, of shape (species,).
        interactions: A, of shape (species, species). A_ij is the effect **on** i **of** j.
            Competition is **negative**.
        susceptibility: ε, the response to a dose, as of an antibiotic. Its shape is (species,), or
            (species, doses) for several substances, whose effects add. By default 0.
        dose: u: one number, or of shape (doses,). By default 0. For a dose that changes in time,
            see `Scheduled`.
        supply: s, a constant inflow, of shape (species,). By default there is none.
        species: Their names, or their number. By default they are "1", "2" and so on.

    Examples:
        >>> import lvjax as lv
        >>> import numpy as np
        >>> lv.setup()
        >>> model = lv.Community(growth=[1, 0.8], interactions=[[-0.01, -0.005], [-0.006, -0.01]])
        >>> print(model.f(0, np.array([10.0, 20.0])).round(2))  # 1 − 0.1 − 0.1, 0.8 − 0.06 − 0.2
        [0.8  0.54]
    """

    growth: Float[Numbers, " species"]
    interactions: Float[Numbers, "species species"]
    susceptibility: Float[Numbers, " species"] | Float[Numbers, "species doses"] = eqx.field(
        metadata={"by_dose": 1}
    )
    dose: Float[Numbers, ""] | Float[Numbers, " doses"] = eqx.field(metadata={"by_dose": 0})
    species: tuple[str, ...] = eqx.field(static=True)
    supply: Float[Numbers, " species"] | None = eqx.field(
        default=None, kw_only=True, metadata={"optional": True}
    )

    def __init__(
        self,
        growth: PerSpecies,
        interactions: PerPair,
        *,
        susceptibility: PerSpecies | Matrix = 0.0,
        dose: Scalar | Vector = 0.0,
        supply: PerSpecies | None = None,
        species: Sequence[str] | int | None = None,
    ) -> None:
        rates = as_floats(growth, "growth")
        matrix = as_floats(interactions, "interactions")
        response = as_floats(susceptibility, "susceptibility")
        self.species, self.supply = _species_and_supply(
            species, supply, growth=rates, interactions=matrix, susceptibility=response
        )
        count = len(self.species)
        self.growth = per_species(rates, "growth", count)
        self.interactions = per_pair(matrix, "interactions", count)
        if response.ndim == 2 and len(response) == count:
            self.susceptibility = response
            self.dose = _checked_doses(dose, response.shape[1])
        else:
            self.susceptibility = per_species(response, "susceptibility", count)
            self.dose = as_scalar(dose, "dose")

    def __check_init__(self) -> None:
        for name in ("growth", "interactions", "susceptibility", "dose"):
            check_bounds(getattr(self, name), name)

    def _linear(self, n: Array) -> Array:
        effect = self.susceptibility * self.dose
        effect = effect.sum(axis=-1) if np.ndim(self.dose) else effect
        return self.growth + _matvec(self.interactions, n) + effect


def _checked_doses(dose: Scalar | Vector, count: int) -> Float[Numbers, " doses"]:
    """Return one dose for each of `count` substances. One number stands for all."""
    doses = as_floats(dose, "dose")
    if doses.shape not in ((), (count,)):
        raise InputError(
            f"dose is {describe_shape(doses)}, but susceptibility has {count} columns, "
            "one for each dose."
        )
    return doses * np.ones(count)


class Competition(_LinearModel):
    """Lotka–Volterra competition, given by carrying capacities and competition coefficients.

        dn_i/dt = r_i n_i (1 − Σ_j α_ij n_j / K_i) − h_i n_i + s_i

    One number stands for all species; for `alpha`, for all pairs off the diagonal. Each argument
    becomes an attribute of the same name, with the full shape.

    Args:
        growth: r, the intrinsic growth rates, of shape (species,). By default 1.
        capacity: K, the carrying capacities, of shape (species,). By default 1.
        alpha: The competition coefficients, of shape (species, species). α_ij is the effect **on**
            i **of** j, competition is **positive**, and α_ii must be 1.
        harvest: h, a further per-capita death rate, of shape (species,). By default 0.
        supply: s, a constant inflow, of shape (species,). By default there is none.
        species: Their names, or their number. By default they are "1", "2" and so on.

    Examples:
        Two competitors coexist at n₁ = (K₁ − α₁₂ K₂) / (1 − α₁₂ α₂₁) = 60 / 0.7, and n₂ = 20 / 0.7.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition(growth=[1, 0.8], capacity=[100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> print(lv.simulate(model, [10, 10], time=200).final.round(2))
        [85.71 28.57]
    """

    growth: Float[Numbers, " species"]
    capacity: Float[Numbers, " species"]
    alpha: Float[Numbers, "species species"] = eqx.field(metadata={"unit_diagonal": True})
    harvest: Float[Numbers, " species"]
    species: tuple[str, ...] = eqx.field(static=True)
    supply: Float[Numbers, " species"] | None = eqx.field(
        default=None, kw_only=True, metadata={"optional": True}
    )

    def __init__(
        self,
        growth: PerSpecies = 1.0,
        capacity: PerSpecies = 1.0,
        *,
        alpha: PerPair,
        harvest: PerSpecies = 0.0,
        supply: PerSpecies | None = None,
        species: Sequence[str] | int | None = None,
    ) -> None:
        given = {"growth": growth, "capacity": capacity, "alpha": alpha, "harvest": harvest}
        arrays = {name: as_floats(value, name) for name, value in given.items()}
        self.species, self.supply = _species_and_supply(species, supply, **arrays)
        count = len(self.species)
        self.growth = per_species(arrays["growth"], "growth", count)
        self.capacity = per_species(arrays["capacity"], "capacity", count)
        self.harvest = per_species(arrays["harvest"], "harvest", count)
        matrix = arrays["alpha"]
        if matrix.ndim == 0:
            matrix = check_bounds(matrix, "alpha") * (1 - np.eye(count)) + np.eye(count)
        self.alpha = per_pair(matrix, "alpha", count)

    def __check_init__(self) -> None:
        check_bounds(self.growth, "growth")
        check_bounds(self.capacity, "capacity", above=0)
        check_bounds(self.alpha, "alpha")
        check_bounds(self.harvest, "harvest", least=0)
        if not is_traced(self.alpha):
            for name, own in zip(self.species, np.diag(self.alpha), strict=True):
                if abs(own - 1) > _DIAGONAL_TOLERANCE:
                    raise InputError(
                        f"alpha must be 1 on its diagonal, but is {own:g} for species {name}. "
                        "Divide that row and that capacity by it, or use the community model."
                    )

    def _built_again(self) -> "Competition":
        """Rebuild the model, but only warn of a negative harvest or a diagonal other than 1.

        An optimiser moves those numbers too, and the equation still holds.
        """
        alpha, harvest = as_floats(self.alpha, "alpha"), as_floats(self.harvest, "harvest")
        count = len(self.species)
        has_full_shapes = alpha.shape == (count, count) and harvest.shape == (count,)
        if is_traced((alpha, harvest)) or not has_full_shapes:
            return super()._built_again()
        diagonal = np.diag(check_bounds(alpha, "alpha"))
        check_bounds(harvest, "harvest")
        if (abs(diagonal - 1) <= _DIAGONAL_TOLERANCE).all() and (harvest >= 0).all():
            return super()._built_again()
        warn(
            "The model was changed so that alpha is not 1 on its diagonal, or a harvest is "
            "negative. Its equation is taken as it stands."
        )
        # The constructor checks the other fields, with placeholders for these two.
        acceptable = with_field(with_field(self, ("alpha",), 0), ("harvest",), 0)
        built = with_field(CheckedModule._built_again(acceptable), ("alpha",), alpha)
        return mark_checked(with_field(built, ("harvest",), harvest))

    def _linear(self, n: Array) -> Array:
        return self.growth * (1 - _matvec(self.alpha, n) / self.capacity) - self.harvest


def _matvec(matrix: Numbers, n: Array) -> Array:
    """Return `matrix @ n`, at full precision on every device."""
    n = jnp.asarray(n)
    if len(n) <= 4:
        # Under vmap, a few fused multiplications beat a batch of tiny matrix products.
        return functools.reduce(jnp.add, (matrix[:, j] * n[j] for j in range(len(n))))
    return jnp.matmul(matrix, n, precision="highest")
