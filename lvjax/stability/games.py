"""Lotka–Volterra competition as a game, and back.

In the game, species i earns b_i + Σ_j β_ij n_j, and grows at that rate. For competition the
baseline b_i is r_i − h_i, and the payoff β_ij is −r_i α_ij / K_i.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from .._checks import array_namespace, as_floats, check_bounds, describe_shape, to_numpy
from .._errors import InputError
from .._types import Matrix, Numbers, PerPair, PerSpecies, Scalar
from ..models import Community, Competition, Model
from ._rates.growth_rate import growth_rate_at

__all__ = ["Game", "competition", "from_replicator", "payoff", "replicator"]


class Game(NamedTuple):
    """A population game, in which species i earns b_i + Σ_j β_ij n_j and grows at that rate.

    Attributes:
        baseline: b, what each species earns when it meets nobody, of shape (species,).
        matrix: β, of shape (species, species). The row earns, and the column is whom it meets.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> game = lv.games.payoff(lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]]))
        >>> print((game.baseline + game.matrix @ [10, 10]).round(2))  # the payoffs at n = (10, 10)
        [0.85 0.64]
    """

    baseline: Float[Numbers, " species"]
    matrix: Float[Numbers, "species species"]


def payoff(model: Model, *, at_time: Scalar | None = None) -> Game:
    """Write a Lotka–Volterra model as a game, whose payoffs are its growth rates.

    For competition the baseline is r_i − h_i, and the payoff matrix is −r_i α_ij / K_i.

    Args:
        model: Any `Model` whose per-capita growth rates are linear in the abundances.
        at_time: For a model that changes in time, when to hold it still. By default that is 0,
            with a warning.

    Returns:
        A `Game`, with a `baseline` of shape (species,) and a `matrix` of shape (species, species).

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> print(lv.games.payoff(model).matrix.round(4))
        [[-0.01  -0.005]
         [-0.006 -0.01 ]]
    """
    rate, time = growth_rate_at(model, None, at_time)
    if not rate.linear:
        raise InputError(
            f"{type(model).__name__} is not linear per head, so it has no payoff matrix. "
            "Use equilibria, or invasion_rates."
        )
    return to_numpy(Game(*rate.with_jacobian(jnp.asarray(time), jnp.zeros(len(rate.species)))))


def competition(
    baseline: PerSpecies, matrix: PerPair, *, species: Sequence[str] | None = None
) -> Competition:
    """Write a game as Lotka–Volterra competition: the inverse of `payoff`.

    The model has r_i = b_i, K_i = −b_i / β_ii and α_ij = β_ij / β_ii.

    Args:
        baseline: b, what each species earns when it meets nobody, of shape (species,). Each must
            be positive.
        matrix: β, of shape (species, species): what the row earns on meeting the column. The
            diagonal must be negative.
        species: Their names. By default they are numbered from 1.

    Returns:
        The `Competition` model whose growth rates are the game's payoffs.

    Examples:
        >>> import lvjax as lv
        >>> model = lv.games.competition([1, 0.8], [[-0.01, -0.005], [-0.006, -0.01]])
        >>> print(model.capacity.round(2))
        [100.  80.]
    """
    game = Community(baseline, matrix, species=species)
    own = array_namespace(game).diag(game.interactions)
    check_bounds(game.growth, "baseline", above=0)
    check_bounds(own, "The payoff of meeting one's own kind", below=0)
    alpha = game.interactions / own[:, None]
    return Competition(game.growth, -game.growth / own, alpha=alpha, species=game.species)


def replicator(model: Model, *, at_time: Scalar | None = None) -> Float[Numbers, "rows rows"]:
    """Return the payoff matrix whose replicator dynamics has the orbits of a Lotka–Volterra model.

    The game has one strategy more than the model has species. That strategy is the last, and earns
    nothing. The shares are (n, 1) / (1 + Σ n). The orbits agree, but not the speed along them.

    Args:
        model: Any `Model` whose per-capita growth rates are r + A n.
        at_time: For a model that changes in time, when to hold it still. By default that is 0,
            with a warning.

    Returns:
        A matrix of shape (species + 1, species + 1): A, with r as a last column, above a row of 0.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> lv.games.replicator(model).round(4).tolist()
        [[-0.01, -0.005, 1.0], [-0.006, -0.01, 0.8], [0.0, 0.0, 0.0]]
    """
    baseline, matrix = payoff(model, at_time=at_time)
    xp = array_namespace(baseline, matrix)
    return xp.pad(xp.column_stack([matrix, baseline]), [(0, 1), (0, 0)])


def from_replicator(matrix: Matrix, *, species: Sequence[str] | None = None) -> Community:
    """Return the Lotka–Volterra community that has the orbits of a replicator game.

    The abundance n_i is the share of strategy i over that of the last strategy. It grows at the
    payoff of i less that of the last.

    Args:
        matrix: The payoffs, of shape (species + 1, species + 1): what the row earns on meeting the
            column. It must be 2 × 2 or more.
        species: The names of all strategies but the last. By default they are numbered from 1.

    Returns:
        A `Community` of one species fewer than there are strategies.

    Examples:
        In this hawk–dove game, the odds n of hawks to doves obey dn/dt = n (1 − n).

        >>> import lvjax as lv
        >>> hawks = lv.games.from_replicator([[-1, 2], [0, 1]])
        >>> print(hawks.growth, hawks.interactions)
        [1.] [[-1.]]
    """
    payoffs = check_bounds(as_floats(matrix, "matrix"), "matrix")
    if payoffs.ndim != 2 or not 2 <= len(payoffs) == payoffs.shape[1]:
        raise InputError(
            f"matrix must be square, and 2 × 2 or more, but is {describe_shape(payoffs)}."
        )
    gain = payoffs[:-1] - payoffs[-1]
    return Community(gain[:, -1], gain[:, :-1], species=species)
