"""Lotka–Volterra competition as a game, and back.

In the game, species i earns b_i + Σ_j β_ij n_j, and grows at that rate. For competition the
baseline b_i is r_i − h_i, and the payoff β_ij is −r_i α_ij / K_i.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._checks import array_namespace, as_floats, check_bounds, describe_shape, to_numpy
from .._errors import InputError
from .._types import Numbers
from ..models import Community, Competition, Model
from ._rates.growth_rate import growth_rate_at

__all__ = ["Game", "competition", "from_replicator", "payoff", "replicator"]


class Game(NamedTuple):
    """The row earns, and the column is whom it meets."""

    baseline: Numbers
    matrix: Numbers


def payoff(model: Model, *, at_time: Any = None) -> Game:
    """The game of any model whose growth rate is linear in the abundances."""
    rate, time = growth_rate_at(model, None, at_time)
    if not rate.linear:
        raise InputError(
            f"{type(model).__name__} is not linear per head, so it has no payoff matrix. "
            "Use equilibria, or invasion_rates."
        )
    return to_numpy(Game(*rate.with_jacobian(jnp.asarray(time), jnp.zeros(len(rate.species)))))


def competition(baseline: Any, matrix: Any, *, species: Sequence[str] | None = None) -> Competition:
    """The competition model of a game. Baselines must be positive, and own payoffs negative."""
    game = Community(baseline, matrix, species=species)
    own = array_namespace(game).diag(game.interactions)
    check_bounds(game.growth, "baseline", above=0)
    check_bounds(own, "The payoff of meeting one's own kind", below=0)
    alpha = game.interactions / own[:, None]
    return Competition(game.growth, -game.growth / own, alpha=alpha, species=game.species)


def replicator(model: Model, *, at_time: Any = None) -> Numbers:
    """The matrix whose replicator dynamics has the model's orbits, with one more strategy.

    That strategy is the last, and earns nothing. The shares are (n, 1) / (1 + Σ n).
    """
    baseline, matrix = payoff(model, at_time=at_time)
    xp = array_namespace(baseline, matrix)
    return xp.pad(xp.column_stack([matrix, baseline]), [(0, 1), (0, 0)])


def from_replicator(matrix: Any, *, species: Sequence[str] | None = None) -> Community:
    """The community with the orbits of any replicator game. n_i is share i over the last share."""
    matrix = check_bounds(as_floats(matrix, "matrix"), "matrix")
    if matrix.ndim != 2 or not 2 <= len(matrix) == matrix.shape[1]:
        raise InputError(
            f"matrix must be square, and 2 × 2 or more, but is {describe_shape(matrix)}."
        )
    gain = matrix[:-1] - matrix[-1]
    return Community(gain[:, -1], gain[:, :-1], species=species)
