"""The zero of a function of one number, within a bracket: compiled, and in Python."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._algebra import tree_where

# Guesses may creep, so one step in so many halves the bracket anyway.
_GUESSES = 8


class ZeroGuess(NamedTuple):
    """Where a probe expects the zero, as a step of Newton's method does."""

    place: Array
    tolerance: Array
    """The search ends once it moves by no more than this."""
    found: Any
    """Whatever else is wanted of the last probe."""


class Bracket(NamedTuple):
    low: Array
    high: Array
    guess: ZeroGuess | None

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2


def bisect(
    probe: Callable[[Array], Any],
    low: Array,
    high: Array,
    steps: Any,
    first: ZeroGuess | None = None,
) -> Bracket:
    """Narrow a bracket. `probe` tells whether a place is past the zero.

    Given a `first` guess, `probe` gives a `ZeroGuess` too, which is tried next if it lies within the
    bracket. Otherwise the bracket is halved exactly `steps` times.
    """

    def narrowed(bracket: Bracket, place: Array, past: Array) -> Bracket:
        return Bracket(*tree_where(past, (bracket.low, place), (place, bracket.high)), guess=None)

    def halve(_: Array, bracket: Bracket) -> Bracket:
        place = bracket.middle
        return narrowed(bracket, place, probe(place))

    def follow(state: tuple[Any, ...]) -> tuple[Any, ...]:
        bracket, count, _ = state
        place = bracket.guess.place
        past, guess = probe(place)
        bracket = narrowed(bracket, place, past)
        useful = (guess.place >= bracket.low) & (guess.place <= bracket.high)
        useful &= count % _GUESSES < _GUESSES - 1
        guess = guess._replace(place=jnp.where(useful, guess.place, bracket.middle))
        return bracket._replace(guess=guess), count + 1, abs(guess.place - place) > guess.tolerance

    if first is None:
        return jax.lax.fori_loop(0, steps, halve, Bracket(low, high, None))
    start = Bracket(low, high, first), jnp.int32(0), jnp.bool_(True)
    return jax.lax.while_loop(lambda state: state[2] & (state[1] < steps), follow, start)[0]


class _Probed(Protocol):
    @property
    def place(self) -> float: ...

    @property
    def margins(self) -> np.ndarray: ...


class Probe(NamedTuple):
    """What there is at one place."""

    place: float
    margins: np.ndarray
    found: Any = None


_P = TypeVar("_P", bound=_Probed)


def first_zero(
    probe: Callable[[float, _P], _P | None],
    before: _P,
    after: _P,
    *,
    tolerance: float,
    enough: float = 0.0,
) -> tuple[_P, _P]:
    """The probes on either side of where one of several margins first turns negative.

    This is Dekker's method, in Python: the secant through the last two probes, or the middle if
    that leaves the bracket. SciPy's take one margin, and no probe that fails.

    Args:
        probe: From a place, and the nearest probe before it. The search ends if it gives None.
        before: One at which no margin is negative.
        after: One farther on, at which some are.
        tolerance: The search ends once the two are this close.
        enough: It also ends at a probe with a margin that is nearer to 0 than this.
    """
    old, new, hair = before, after, tolerance / 4
    for count in range(200):
        if after.place - before.place < tolerance:
            break
        earlier, later = (each.margins[after.margins < 0] for each in (old, new))
        with np.errstate(all="ignore"):
            zeros = new.place - later * (new.place - old.place) / (later - earlier)
        zeros = zeros[(zeros > before.place - hair) & (zeros < after.place + hair)]
        useful = len(zeros) and count % _GUESSES < _GUESSES - 1
        place = zeros.min() if useful else (before.place + after.place) / 2
        found = probe(np.clip(place, before.place + hair, after.place - hair), before)
        if found is None:
            break
        old, new = new, found
        before, after = (before, new) if (new.margins < 0).any() else (new, after)
        if np.abs(new.margins).min() < enough:
            break
    return before, after
