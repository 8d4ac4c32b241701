"""Models whose growth rate is linear in the abundances."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from .._types import Numbers
from ._base import Model, infer_species, with_field


class _Supplied(Model, CheckedModule):
    """A rate per head that is linear, and any constant inflow."""

    supply: eqx.AbstractVar[Numbers | None]

    @abc.abstractmethod
    def _linear(self, n: Array) -> Array: ...

    def f(self, t: Any, n: Array) -> Array:
        if self.supply is None:
            return self._linear(n)
        n, endless = jnp.asarray(n), jnp.where(self.supply > 0, jnp.inf, 0)
        return self._linear(n) + jnp.where(n != 0, self.supply / jnp.where(n != 0, n, 1), endless)

    def dndt(self, t: Any, n: Array) -> Array:
        return super().dndt(t, n) if self.supply is None else n * self._linear(n) + self.supply

    @property
    def _whole(self) -> bool:
        return self.supply is not None

    def _parts(self, t: Any, n: Array) -> tuple[Array, Array]:
        return self._linear(n), jnp.asarray(self.supply)

    def __check_init__(self) -> None:
        if self.supply is not None:
            check_bounds(self.supply, "supply", least=0)


def _species_and_supply(
    species: Any, supply: Any, **parameters: Numbers
) -> tuple[tuple[str, ...], Numbers | None]:
    """The names of the species, and the supply of each, if there is any."""
    if supply is None:
        return infer_species(species, **parameters), None
    names = infer_species(species, **parameters, supply=as_floats(supply, "supply"))
    return names, per_species(supply, "supply", len(names))


class Community(_Supplied):
    """Generalised Lotka–Volterra, or gLV: dn_i/dt = n_i (r_i + Σ_j A_ij n_j + ε_i u) + s_i.

        lv.Community(growth=[1, 0.8], interactions=[[-0.01, -0.005], [-0.006, -0.01]])

    One number stands for all species, or all pairs.

    Args:
        growth: r, the intrinsic growth rates.
        interactions: A_ij is the effect **on** i **of** j. Competition is **negative**.
        susceptibility: ε, the response to a dose, as of an antibiotic. With a list of doses, it
            has a row for each species and a column for each dose.
        dose: u. For one that changes in time, see `Scheduled`.
        supply: s, a constant inflow.
        species: Their names, or their number.
    """

    growth: Numbers
    interactions: Numbers
    susceptibility: Numbers = eqx.field(metadata={"by_dose": 1})
    dose: Numbers = eqx.field(metadata={"by_dose": 0})
    species: tuple[str, ...] = eqx.field(static=True)
    supply: Numbers | None = eqx.field(default=None, kw_only=True, metadata={"optional": True})

    def __init__(
        self,
        growth: Any,
        interactions: Any,
        *,
        susceptibility: Any = 0.0,
        dose: Any = 0.0,
        supply: Any = None,
        species: Sequence[str] | int | None = None,
    ) -> None:
        growth, interactions = as_floats(growth, "growth"), as_floats(interactions, "interactions")
        susceptibility = as_floats(susceptibility, "susceptibility")
        self.species, self.supply = _species_and_supply(
            species, supply, growth=growth, interactions=interactions, susceptibility=susceptibility
        )
        count = len(self.species)
        self.growth = per_species(growth, "growth", count)
        self.interactions = per_pair(interactions, "interactions", count)
        if susceptibility.ndim == 2 and len(susceptibility) == count:
            self.susceptibility, self.dose = susceptibility, _doses(dose, susceptibility.shape[1])
        else:
            self.susceptibility = per_species(susceptibility, "susceptibility", count)
            self.dose = as_scalar(dose, "dose")

    def __check_init__(self) -> None:
        for name in ("growth", "interactions", "susceptibility", "dose"):
            check_bounds(getattr(self, name), name)

    def _linear(self, n: Array) -> Array:
        effect = self.susceptibility * self.dose
        effect = effect.sum(axis=-1) if np.ndim(self.dose) else effect
        return self.growth + _felt(self.interactions, n) + effect


def _doses(dose: Any, count: int) -> Numbers:
    dose = as_floats(dose, "dose")
    if dose.shape not in ((), (count,)):
        raise InputError(
            f"dose is {describe_shape(dose)}, but susceptibility has {count} columns, one for each dose."
        )
    return dose * np.ones(count)


class Competition(_Supplied):
    """Lotka–Volterra competition: dn_i/dt = r_i n_i (1 − Σ_j α_ij n_j / K_i) − h_i n_i + s_i.

        lv.Competition(growth=[1, 0.8], capacity=[100, 80], alpha=[[1, 0.5], [0.6, 1]])

    One number stands for all species; for `alpha`, for all pairs off the diagonal.

    Args:
        growth: r, the intrinsic growth rates.
        capacity: K, the carrying capacities.
        alpha: The competition coefficients. α_ij is the effect **on** i **of** j, competition is
            **positive**, and α_ii = 1.
        harvest: h, a further death rate per head.
        supply: s, a constant inflow.
        species: Their names, or their number.
    """

    growth: Numbers
    capacity: Numbers
    alpha: Numbers = eqx.field(metadata={"unit_diagonal": True})
    harvest: Numbers
    species: tuple[str, ...] = eqx.field(static=True)
    supply: Numbers | None = eqx.field(default=None, kw_only=True, metadata={"optional": True})

    def __init__(
        self,
        growth: Any = 1.0,
        capacity: Any = 1.0,
        *,
        alpha: Any,
        harvest: Any = 0.0,
        supply: Any = None,
        species: Sequence[str] | int | None = None,
    ) -> None:
        growth, capacity = as_floats(growth, "growth"), as_floats(capacity, "capacity")
        alpha, harvest = as_floats(alpha, "alpha"), as_floats(harvest, "harvest")
        self.species, self.supply = _species_and_supply(
            species, supply, growth=growth, capacity=capacity, alpha=alpha, harvest=harvest
        )
        count = len(self.species)
        self.growth = per_species(growth, "growth", count)
        self.capacity = per_species(capacity, "capacity", count)
        self.harvest = per_species(harvest, "harvest", count)
        if alpha.ndim == 0:
            alpha = check_bounds(alpha, "alpha") * (1 - np.eye(count)) + np.eye(count)
        self.alpha = per_pair(alpha, "alpha", count)

    def __check_init__(self) -> None:
        check_bounds(self.growth, "growth")
        check_bounds(self.capacity, "capacity", above=0)
        check_bounds(self.alpha, "alpha")
        check_bounds(self.harvest, "harvest", least=0)
        if not is_traced(self.alpha):
            for name, own in zip(self.species, np.diag(self.alpha), strict=True):
                if abs(own - 1) > 1e-6:
                    raise InputError(
                        f"alpha must be 1 on its diagonal, but is {own:g} for species {name}. "
                        "Divide that row and that capacity by it, or use the community model."
                    )

    def _built_again(self) -> "Competition":
        """An optimiser moves the diagonal and the harvest too, and the equation still holds."""
        alpha, harvest = as_floats(self.alpha, "alpha"), as_floats(self.harvest, "harvest")
        count = len(self.species)
        if is_traced((alpha, harvest)) or (alpha.shape, harvest.shape) != (
            (count, count),
            (count,),
        ):
            return super()._built_again()
        own, harvest = np.diag(check_bounds(alpha, "alpha")), check_bounds(harvest, "harvest")
        if (abs(own - 1) <= 1e-6).all() and (harvest >= 0).all():
            return super()._built_again()
        warn(
            "The model was changed so that alpha is not 1 on its diagonal, or a harvest is "
            "negative. Its equation is taken as it stands."
        )
        usual = with_field(with_field(self, ("alpha",), 0), ("harvest",), 0)
        built = with_field(CheckedModule._built_again(usual), ("alpha",), alpha)
        return mark_checked(with_field(built, ("harvest",), harvest))

    def _linear(self, n: Array) -> Array:
        return self.growth * (1 - _felt(self.alpha, n) / self.capacity) - self.harvest


def _felt(matrix: Numbers, n: Array) -> Array:
    """matrix @ n, at full precision on every device."""
    n = jnp.asarray(n)
    if len(n) <= 4:
        # Under vmap, a few fused multiplications beat a batch of tiny matrix products.
        return functools.reduce(jnp.add, (matrix[:, j] * n[j] for j in range(len(n))))
    return jnp.matmul(matrix, n, precision="highest")
