"""Models whose growth rate is linear in the abundances."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers, numbers, per_pair, per_species, require, scalar, traced
from .._errors import InputError
from ._base import Model, infer_species


class Community(Model):
    """The generalised Lotka–Volterra model: dn_i/dt = n_i (r_i + Σ_j A_ij n_j + ε_i u).

    `growth` is r, `interactions` A, `susceptibility` ε and `dose` u. A_ij is the effect **on** i
    **of** j, and competition is **negative**. One number stands for all species, or all pairs.
    For a dose that changes in time, see `Scheduled`.
    """

    growth: Numbers
    interactions: Numbers
    susceptibility: Numbers
    dose: Numbers
    species: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        growth: Any,
        interactions: Any,
        *,
        susceptibility: Any = 0.0,
        dose: Any = 0.0,
        species: Sequence[str] | None = None,
    ) -> None:
        growth, interactions = numbers(growth, "growth"), numbers(interactions, "interactions")
        susceptibility = numbers(susceptibility, "susceptibility")
        self.species = infer_species(
            species, growth=growth, interactions=interactions, susceptibility=susceptibility
        )
        count = len(self.species)
        self.growth = per_species(growth, "growth", count)
        self.interactions = per_pair(interactions, "interactions", count)
        self.susceptibility = per_species(susceptibility, "susceptibility", count)
        self.dose = scalar(dose, "dose")

    def __check_init__(self) -> None:
        for name in ("growth", "interactions", "susceptibility", "dose"):
            require(getattr(self, name), name)

    def f(self, t: Any, n: Array) -> Array:
        return self.growth + _felt(self.interactions, n) + self.susceptibility * self.dose


class Competition(Model):
    """Lotka–Volterra competition: dn_i/dt = r_i n_i (1 − Σ_j α_ij n_j / K_i) − h_i n_i.

    `growth` is r, `capacity` K, `alpha` α and `harvest` h. α_ij is the effect **on** i **of** j,
    competition is **positive**, and α_ii = 1. One number stands for all species; for `alpha`,
    for all pairs off the diagonal.
    """

    growth: Numbers
    capacity: Numbers
    alpha: Numbers = eqx.field(metadata={"unit_diagonal": True})
    harvest: Numbers
    species: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        growth: Any = 1.0,
        capacity: Any = 1.0,
        *,
        alpha: Any,
        harvest: Any = 0.0,
        species: Sequence[str] | None = None,
    ) -> None:
        growth, capacity = numbers(growth, "growth"), numbers(capacity, "capacity")
        alpha, harvest = numbers(alpha, "alpha"), numbers(harvest, "harvest")
        self.species = infer_species(
            species, growth=growth, capacity=capacity, alpha=alpha, harvest=harvest
        )
        count = len(self.species)
        self.growth = per_species(growth, "growth", count)
        self.capacity = per_species(capacity, "capacity", count)
        self.harvest = per_species(harvest, "harvest", count)
        if alpha.ndim == 0:
            alpha = require(alpha, "alpha") * (1 - np.eye(count)) + np.eye(count)
        self.alpha = per_pair(alpha, "alpha", count)

    def __check_init__(self) -> None:
        require(self.growth, "growth")
        require(self.capacity, "capacity", above=0)
        require(self.alpha, "alpha")
        require(self.harvest, "harvest", least=0)
        if not traced(self.alpha):
            for name, own in zip(self.species, np.diag(self.alpha), strict=True):
                if abs(own - 1) > 1e-6:
                    raise InputError(
                        f"alpha must be 1 on its diagonal, but is {own:g} for species {name}. "
                        "Divide that row and that capacity by it, or use the community model."
                    )

    def f(self, t: Any, n: Array) -> Array:
        return self.growth * (1 - _felt(self.alpha, n) / self.capacity) - self.harvest


def _felt(matrix: Numbers, n: Array) -> Array:
    """matrix @ n, at full precision on every device."""
    n = jnp.asarray(n)
    if len(n) <= 4:
        # Under vmap, a few fused multiplications beat a batch of tiny matrix products.
        return functools.reduce(jnp.add, (matrix[:, j] * n[j] for j in range(len(n))))
    return jnp.matmul(matrix, n, precision="highest")
