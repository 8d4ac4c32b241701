"""The zero of a function of one number, within a bracket.

`bisect` is a compiled loop: plain bisection, or Newton's method safeguarded by it. `first_zero` is
Dekker's method in Python. In both, a **probe** is one evaluation of the function.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from .._types import Numbers
from ._algebra import tree_where

# Guesses may creep, so one step in so many halves the bracket anyway.
_BISECT_EVERY = 8
_MOST_PROBES = 200


class ZeroGuess(NamedTuple):
    """Where a probe expects the zero, as a step of Newton's method does."""

    position: Float[Numbers, ""]
    tolerance: Float[Numbers, ""] | float
    """The search ends once the guess moves by no more than this."""
    aux: PyTree
    """Whatever else is wanted of the last probe."""


class Bracket(NamedTuple):
    """An interval that holds the zero, with the last guess if the search made any."""

    low: Numbers
    high: Numbers
    guess: ZeroGuess | None

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2


def bisect(
    probe: Callable[[Array], Any],
    low: Float[Numbers, ""] | float,
    high: Float[Numbers, ""] | float,
    steps: Int[Numbers, ""] | int,
    first: ZeroGuess | None = None,
) -> Bracket:
    """Narrow the bracket from `low` to `high` round a zero, and return it.

    With no `first` guess, `probe(x)` tells whether x is past the zero, and the bracket is halved
    exactly `steps` times. With one, `probe(x)` returns that and a new `ZeroGuess`, which is tried
    next if it lies within the bracket. Then `steps` is only a limit.
    """

    def narrow(bracket: Bracket, x: Array, past: Array) -> Bracket:
        return Bracket(*tree_where(past, (bracket.low, x), (x, bracket.high)), guess=None)

    def halve(_: Array, bracket: Bracket) -> Bracket:
        x = bracket.middle
        return narrow(bracket, x, probe(x))

    def unfinished(state: tuple[Bracket, Array, Array]) -> Array:
        _, count, moving = state
        return moving & (count < steps)

    def try_guess(state: tuple[Any, ...]) -> tuple[Any, ...]:
        bracket, count, _ = state
        x = bracket.guess.position
        past, guess = probe(x)
        bracket = narrow(bracket, x, past)
        useful = (guess.position >= bracket.low) & (guess.position <= bracket.high)
        useful &= count % _BISECT_EVERY < _BISECT_EVERY - 1
        guess = guess._replace(position=jnp.where(useful, guess.position, bracket.middle))
        return bracket._replace(guess=guess), count + 1, abs(guess.position - x) > guess.tolerance

    if first is None:
        return jax.lax.fori_loop(0, steps, halve, Bracket(low, high, None))
    start = Bracket(low, high, first), jnp.int32(0), jnp.bool_(True)
    return jax.lax.while_loop(unfinished, try_guess, start)[0]


class _ProbeLike(Protocol):
    """What `first_zero` reads of a probe."""

    @property
    def position(self) -> float: ...

    @property
    def margins(self) -> np.ndarray: ...


class Probe(NamedTuple):
    """One evaluation for `first_zero`: its position, the margins there, and anything else."""

    position: float
    margins: Float[Numbers, " _"]
    aux: PyTree = None


_P = TypeVar("_P", bound=_ProbeLike)


def first_zero(
    probe: Callable[[float, _P], _P | None],
    before: _P,
    after: _P,
    *,
    tolerance: float,
    enough: float = 0.0,
) -> tuple[_P, _P]:
    """Return the probes on either side of where one of several margins first turns negative.

    This is Dekker's method, in Python: the secant through the last two probes, or the middle if
    that leaves the bracket. SciPy's take one margin, and no probe that fails.

    Args:
        probe: From a position and the nearest probe before it, the probe there. The search ends
            if it gives None.
        before: A probe at which no margin is negative.
        after: A probe farther on, at which some are.
        tolerance: The search ends once the two are this close.
        enough: It also ends at a probe with a margin that is nearer to 0 than this.
    """
    old, new = before, after
    # A probe keeps this far from both ends, so that the bracket always shrinks.
    clearance = tolerance / 4
    for count in range(_MOST_PROBES):
        if after.position - before.position < tolerance:
            break
        earlier, later = (each.margins[after.margins < 0] for each in (old, new))
        with np.errstate(all="ignore"):
            zeros = new.position - later * (new.position - old.position) / (later - earlier)
        zeros = zeros[(zeros > before.position - clearance) & (zeros < after.position + clearance)]
        useful = len(zeros) and count % _BISECT_EVERY < _BISECT_EVERY - 1
        x = zeros.min() if useful else (before.position + after.position) / 2
        latest = probe(np.clip(x, before.position + clearance, after.position - clearance), before)
        if latest is None:
            break
        old, new = new, latest
        before, after = (before, new) if (new.margins < 0).any() else (new, after)
        if np.abs(new.margins).min() < enough:
            break
    return before, after
