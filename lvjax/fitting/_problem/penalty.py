"""A ridge (Tikhonov) penalty: what the parameters are drawn toward, and how far each may go."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

from .._study.errors import ErrorModel
from .._study.observations import Observations
from .._study.template import is_linear
from .misfit import GaussNewton
from .priors import scales_of
from .unknowns import Unknowns

# The prior of a linear community. The shape was chosen on two published tables of gut bacteria.
# Others compete with this share of a species' effect on itself.
_MILD = 0.2
# Spreads, as shares of a typical growth rate, or of a species' effect on itself.
_GROWTH_SPREAD = 0.2
_SELF_SPREAD = 0.15
_CROSS_SPREAD = 0.25
# The steepness of the one-sided penalties, in units of 1 / spread: on facilitation, and on a
# self-limitation below the given share of the usual.
_FACILITATION = 2
_UNLIMITED = 5
_LEAST_SELF_LIMITATION = 0.3
# Species whose greatest abundances lie within this ratio are taken to be in one unit.
_ONE_UNIT = 1000


@dataclasses.dataclass(frozen=True)
class Penalty:
    """`shrinkage` × `unit` × the squared distance from `centre`, in the metric of a normal prior.

    In units of `spread`, that prior's covariance is 1 + `effects` `effects`ᵀ.
    """

    centre: Float[np.ndarray, " parameters"]
    spread: Float[np.ndarray, " parameters"]
    effects: Float[np.ndarray, "parameters _"]
    """Random effects: each column is a shift that several coordinates may make together."""
    edge: Float[np.ndarray, " parameters"]
    """Where a one-sided penalty on each coordinate begins."""
    wall: Float[np.ndarray, " parameters"]
    """Its steepness, with the sign of the side that it is on: it adds (wall × (x − edge))²."""
    unit: float
    """A typical squared count, on the scale of the errors."""
    shrinkage: float

    def at_strength(self, x: Float[np.ndarray, " unknowns"], shrinkage: float) -> "Penalty":
        """Return the penalty at this strength, with the common change of pace scaling `x`.

        That change is the last of the `effects`. If it scaled the centre instead, slowing down
        would be a way to shrink every interaction.
        """
        effects = self.effects.copy()
        effects[:, -1:] = (effects[:, -1:] != 0) * (x[: len(self.centre)] / self.spread)[:, None]
        return dataclasses.replace(self, effects=effects, shrinkage=shrinkage)

    @functools.cached_property
    def matrix(self) -> Float[np.ndarray, "parameters parameters"]:
        """The matrix of the quadratic penalty: the prior's precision, by Woodbury's identity."""
        effects = self.effects
        weight = np.sqrt(self.shrinkage * self.unit) / self.spread
        inner = np.eye(effects.shape[1]) + effects.T @ effects
        scaled = effects * weight[:, None]
        precision = -scaled @ np.linalg.solve(inner, scaled.T)
        np.einsum("pp->p", precision)[:] += weight**2
        return precision

    def add_to(
        self, misfit: GaussNewton, x: Float[np.ndarray, "batch unknowns"], sign: int = 1
    ) -> GaussNewton:
        """Add the penalty at `x` to `misfit` in place, and return it. A `sign` of −1 removes it."""
        count = len(self.centre)
        offset = x[:, :count] - self.centre
        gradient = sign * offset @ self.matrix
        past_edge = x[:, :count] - self.edge
        stiffness = sign * self.shrinkage * self.unit * self.wall**2 * (past_edge * self.wall > 0)
        misfit.sse[:] += (offset * gradient + stiffness * past_edge**2).sum(axis=1)
        if misfit.shared_block.size:  # it is empty if no derivatives were asked for
            misfit.gradient[:, :count] += gradient + stiffness * past_edge
            np.einsum("lpp->lp", misfit.shared_block)[:] += stiffness
            if sign > 0:
                misfit.shared_block[:] += self.matrix
            else:
                misfit.shared_block[:] -= self.matrix
        return misfit

    def draws(
        self, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "resamples parameters"]:
        """Return random gradients of the penalty, whose covariance is `matrix`."""
        together = rng.normal(size=(count, self.effects.shape[1])) @ self.effects.T
        offset = (rng.normal(size=together.shape) + together) * self.spread
        return offset @ self.matrix / np.sqrt(self.shrinkage * self.unit)


def penalty_for(
    unknowns: Unknowns, data: Observations, errors: ErrorModel, shrinkage: float
) -> Penalty:
    """Return a penalty toward mild competition; or if the model is not linear, toward its prior."""
    parametrisation = unknowns.parametrisation
    free = unknowns.free
    unit = 1.0 if errors.logarithmic else float(np.mean(data.count**2))
    if not is_linear(parametrisation.model):
        return Penalty(
            centre=unknowns.at(unknowns.prior.centre)[: unknowns.shared_count],
            spread=parametrisation.coordinates(unknowns.prior.size),
            effects=np.zeros((unknowns.shared_count, 0)),
            edge=np.zeros(unknowns.shared_count),
            wall=np.zeros(unknowns.shared_count),
            unit=unit,
            shrinkage=shrinkage,
        )

    rate, size = _sizes(data)
    diagonal = np.eye(len(rate), dtype=bool)
    indices = parametrisation.split(np.arange(len(free)))
    centre = parametrisation.split(unknowns.prior.centre)
    spread = parametrisation.split(unknowns.prior.size)
    harm = size * np.where(diagonal, 1, _MILD)
    scatter = size * np.where(diagonal, _SELF_SPREAD, _CROSS_SPREAD)
    # `matrix` numbers the entries that act as interactions. `sign` is 1 if a positive one helps.
    if "interactions" in indices:
        centre |= {"growth": rate, "interactions": -harm}
        spread |= {"growth": _GROWTH_SPREAD * rate, "interactions": scatter}
        matrix, sign = indices["interactions"], 1
    else:
        centre |= _as_competition(rate, harm)
        spread |= _as_competition(_GROWTH_SPREAD * rate, scatter)
        matrix, sign = np.where(diagonal, indices["capacity"], indices["alpha"]), -1
    edge, wall = np.zeros((2, len(free)))
    edge[matrix] = -sign * _LEAST_SELF_LIMITATION * harm * diagonal
    wall[matrix] = sign * np.where(diagonal, _UNLIMITED, _FACILITATION) / scatter
    effects = _effects(indices["growth"], matrix, -sign * harm / scatter, len(free))
    if parametrisation.linearised is not None:
        # A bound of the user's has made some coordinate K or α itself, and not a coefficient.
        itself = np.isin(range(len(free)), matrix) & ~parametrisation.linearised
        wall[itself], effects[itself] = 0, 0
    return Penalty(
        centre=unknowns.at(parametrisation.join(centre))[: unknowns.shared_count],
        spread=np.abs(parametrisation.coordinates(parametrisation.join(spread))),
        effects=effects[free],
        edge=edge[free],
        wall=wall[free],
        unit=unit,
        shrinkage=shrinkage,
    )


def _as_competition(
    growth: Float[np.ndarray, " species"], harm: Float[np.ndarray, "species species"]
) -> dict[str, np.ndarray]:
    """Return r, K and α, for the growth rates `growth − harm @ n`."""
    self_limitation = np.diag(harm)
    return {
        "growth": growth,
        "capacity": growth / self_limitation,
        "alpha": harm / self_limitation[:, None],
    }


def _partly_pooled(values: np.ndarray, share: float) -> np.ndarray:
    """Return the values moved this share of the way to their geometric mean, on a log scale."""
    return values ** (1 - share) * np.exp(np.log(values).mean()) ** share


def _sizes(
    data: Observations,
) -> tuple[Float[np.ndarray, " species"], Float[np.ndarray, "species species"]]:
    """Return typical growth rates, and the interactions that would stop them.

    A species may be rare only because others suppress it, so its greatest count says little.
    """
    rate, greatest = scales_of(data)
    rate = _partly_pooled(rate, 0.7)
    one_unit = data.relative or greatest.max() < _ONE_UNIT * greatest.min()
    on_itself = _partly_pooled(greatest, 1 if one_unit else 0)
    on_others = _partly_pooled(greatest, 0.7 if one_unit else 0.0)
    return rate, rate[:, None] / np.where(np.eye(len(rate), dtype=bool), on_itself, on_others)


def _effects(
    growth: Int[np.ndarray, " species"],
    matrix: Int[np.ndarray, "species species"],
    usual: Float[np.ndarray, "species species"],
    count: int,
) -> Float[np.ndarray, "entries _"]:
    """Return the random effects: shifts that several entries may make at the cost of one.

    `growth` and `matrix` number the entries, and `usual` is the matrix's centre over its spread.
    """
    others = ~np.eye(len(matrix), dtype=bool)
    rows = np.column_stack([growth, matrix])
    pace = np.column_stack([np.full(len(growth), 1 / _GROWTH_SPREAD), usual])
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
