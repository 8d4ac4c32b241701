"""A ridge penalty: what the parameters are drawn toward, and how far each may go."""

import dataclasses
import functools

import numpy as np

from .._study.errors import Errors
from .._study.observations import Observations
from .._study.template import is_linear
from .misfit import GaussNewton
from .priors import scales_of
from .unknowns import Unknowns

# The prior of a linear community. The shape was chosen on two published tables of gut bacteria.
# Others compete with this share of a species' effect on itself.
_MILD = 0.2
# Spreads, as shares of a typical growth rate, or of a species' effect on itself.
_GROWTH, _OWN, _OTHERS = 0.2, 0.15, 0.25
# How much more it costs to facilitate; and to limit oneself by less than this share of the usual.
_FACILITATION, _UNLIMITED, _LEAST_OWN = 2, 5, 0.3
# Species whose greatest abundances lie within this ratio are taken to be in one unit.
_ONE_UNIT = 1000


@dataclasses.dataclass(frozen=True)
class Penalty:
    """`shrinkage` × `unit` × the squared distance from `centre`, in the metric of a normal prior.

    In units of `spread`, that prior's covariance is 1 + `effects` `effects`ᵀ.
    """

    centre: np.ndarray
    spread: np.ndarray
    effects: np.ndarray
    edge: np.ndarray
    wall: np.ndarray
    """Where a coordinate less `edge` has the sign of this, the square of their product is added."""
    unit: float
    """A typical squared count, on the scale of the errors."""
    shrinkage: float

    def about(self, x: np.ndarray, shrinkage: float) -> "Penalty":
        """At this strength, and with the common change of pace scaling the coordinates `x`.

        If it scaled the centre instead, slowing down would be a way to shrink every interaction.
        """
        effects = self.effects.copy()
        effects[:, -1:] = (effects[:, -1:] != 0) * (x[: len(self.centre)] / self.spread)[:, None]
        return dataclasses.replace(self, effects=effects, shrinkage=shrinkage)

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """By Woodbury's identity."""
        effects, weight = self.effects, np.sqrt(self.shrinkage * self.unit) / self.spread
        inner = np.eye(effects.shape[1]) + effects.T @ effects
        scaled = effects * weight[:, None]
        found = -scaled @ np.linalg.solve(inner, scaled.T)
        np.einsum("pp->p", found)[:] += weight**2
        return found

    def added(self, local: GaussNewton, x: np.ndarray, sign: int = 1) -> GaussNewton:
        """`local` itself, with the penalty at `x` added to it; or taken from it."""
        away = x[:, : len(self.centre)] - self.centre
        force = sign * away @ self.matrix
        x = x[:, : len(self.centre)] - self.edge
        stiffness = sign * self.shrinkage * self.unit * self.wall**2 * (x * self.wall > 0)
        local.sse[:] += (away * force + stiffness * x**2).sum(axis=1)
        if local.shared.size:
            local.gradient[:, : len(self.centre)] += force + stiffness * x
            np.einsum("lpp->lp", local.shared)[:] += stiffness
            (np.add if sign > 0 else np.subtract)(local.shared, self.matrix, out=local.shared)
        return local

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random forces, whose covariance is `matrix`."""
        shared = rng.normal(size=(count, self.effects.shape[1])) @ self.effects.T
        away = (rng.normal(size=shared.shape) + shared) * self.spread
        return away @ self.matrix / np.sqrt(self.shrinkage * self.unit)


def penalty_for(
    unknowns: Unknowns, data: Observations, errors: Errors, shrinkage: float
) -> Penalty:
    """Toward mild competition; or, for any other model, toward the values that it came with."""
    form, free = unknowns.parametrisation, unknowns.free
    unit = 1.0 if errors.logarithmic else float(np.mean(data.count**2))
    if not is_linear(form.model):
        centre, nothing = unknowns.at(unknowns.prior.centre), np.zeros(unknowns.shared)
        spread, effects = form.coordinates(unknowns.prior.size), np.zeros((unknowns.shared, 0))
        return Penalty(
            centre[: unknowns.shared], spread, effects, nothing, nothing, unit, shrinkage
        )

    rate, size = _sizes(data)
    own, places = np.eye(len(rate), dtype=bool), form.split(np.arange(len(free)))
    centre, spread = (form.split(each) for each in unknowns.prior[:2])
    harm, scatter = size * np.where(own, 1, _MILD), size * np.where(own, _OWN, _OTHERS)
    if "interactions" in places:
        centre |= {"growth": rate, "interactions": -harm}
        spread |= {"growth": _GROWTH * rate, "interactions": scatter}
        matrix, sign = places["interactions"], 1
    else:
        centre |= _as_competition(rate, harm)
        spread |= _as_competition(_GROWTH * rate, scatter)
        matrix, sign = np.where(own, places["capacity"], places["alpha"]), -1
    edge, wall = np.zeros((2, len(free)))
    edge[matrix] = -sign * _LEAST_OWN * harm * own
    wall[matrix] = sign * np.where(own, _UNLIMITED, _FACILITATION) / scatter
    effects = _effects(places["growth"], matrix, -sign * harm / scatter, len(free))
    if form.linearised is not None:
        # A bound of the user's has made some coordinate K or α itself, and not a coefficient.
        itself = np.isin(range(len(free)), matrix) & ~form.linearised
        wall[itself], effects[itself] = 0, 0
    return Penalty(
        unknowns.at(form.join(centre))[: unknowns.shared],
        np.abs(form.coordinates(form.join(spread))),
        *(each[free] for each in (effects, edge, wall)),
        unit=unit,
        shrinkage=shrinkage,
    )


def _as_competition(growth: np.ndarray, harm: np.ndarray) -> dict[str, np.ndarray]:
    own = np.diag(harm)
    return {"growth": growth, "capacity": growth / own, "alpha": harm / own[:, None]}


def _pooled(values: np.ndarray, share: float) -> np.ndarray:
    """Moved this share of the way to their common level, on a log scale."""
    return values ** (1 - share) * np.exp(np.log(values).mean()) ** share


def _sizes(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Typical growth rates, and the interactions that would stop them.

    A species may be rare only because others suppress it, so its greatest count says little.
    """
    rate, most = scales_of(data)
    rate, alike = _pooled(rate, 0.7), data.relative or most.max() < _ONE_UNIT * most.min()
    own = np.eye(len(rate), dtype=bool)
    return rate, rate[:, None] / np.where(own, _pooled(most, alike), _pooled(most, 0.7 * alike))


def _effects(growth: np.ndarray, matrix: np.ndarray, usual: np.ndarray, count: int) -> np.ndarray:
    """By entry: shifts that several may make together, at the cost of one.

    `growth` and `matrix` number the entries, and `usual` is the matrix's centre over its spread.
    """
    others = ~np.eye(len(matrix), dtype=bool)
    rows = np.column_stack([growth, matrix])
    pace = np.column_stack([np.full(len(growth), 1 / _GROWTH), usual])
    groups = [
        (growth, 1),
        (np.diag(matrix), 0.5),
        (matrix[others], 0.5),
        # A species that suppresses one neighbour is likely to suppress the rest.
        *((column[kept], 0.5) for column, kept in zip(matrix.T, others, strict=True)),
        # One that lives faster does everything faster, and so may all.
        *zip(rows, pace, strict=True),
        (rows, pace),
    ]
    effects = np.zeros((count, len(groups)))
    for number, (entries, size) in enumerate(groups):
        effects[entries, number] = size
    return effects
