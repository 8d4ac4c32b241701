"""The gradient of what is read along an adaptive run: the adjoint of the solver's own steps."""

import abc
from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..hints import any_in_batch
from ..programs import Dependence, replace_flagged
from ._algebra import tree_where
from ._tape import run_and_reverse

Flags = Iterable[Any]
# A tape holds about this many numbers for each run, and at most so many steps.
_TAPE, _LONGEST_TAPE = 2**16, 128


class StepLoop(eqx.Module):
    """A loop of steps, some of which are rejected, and readings that it passes in turn."""

    @abc.abstractmethod
    def going(self, carry: Any) -> Array:
        """Whether there is a step to take."""

    @abc.abstractmethod
    def step(self, carry: Any, *, sure: bool = False) -> tuple[Any, Array]:
        """The carry after trying a step, and whether that was accepted. One that is rejected
        changes nothing that has a derivative. A `sure` one is known to be accepted."""

    @abc.abstractmethod
    def has_passed(self, carry: Any, index: Array) -> Array:
        """Whether a reading has been reached."""

    @abc.abstractmethod
    def read(self, carry: Any, index: Array) -> Any:
        """A reading, from the carry after the step that reached it."""


def adjoint_gradients(walk: StepLoop, start: Any, count: int) -> tuple[Any, Any]:
    """Zeros, with the gradients of `count` readings and of the last carry.

    A reading that `start` has passed has none. One that is never reached spoils the gradient
    with NaN, unless its weight is 0. It is for the `reverse` of `with_derivatives`, which keeps any
    `vmap` outside the gradient: within it, the members would share one set of zeros.
    """
    return _zeros((walk, jax.tree.map(jnp.asarray, start)), count)


def _blank(inputs: tuple[StepLoop, Any], count: int) -> tuple[Any, Any]:
    walk, start = inputs
    row = eqx.filter_eval_shape(walk.read, start, jnp.int32(0))
    rows = jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), row)
    return rows, jax.tree.map(jnp.zeros_like, start)


_zeros = eqx.filter_custom_vjp(_blank)


@_zeros.def_fwd
def _zeros_forward(varied: Any, inputs: tuple[StepLoop, Any], count: int) -> tuple[Any, None]:
    return _blank(inputs, count), None


@_zeros.def_bwd
def _gradient(_: None, weights: Any, varied: Any, inputs: tuple[StepLoop, Any], count: int) -> Any:
    (walk, start), (by_rows, by_end) = inputs, weights
    sweep = _Sweep(walk, start, varied)
    pairs = zip(sweep.structure.flatten_up_to(by_end), sweep.start, strict=True)
    by_carry = [jnp.zeros_like(leaf) if weight is None else weight for weight, leaf in pairs]
    total = [*map(jnp.zeros_like, sweep.parameters)], _among(by_carry, sweep.carried)

    def undo(total: Any, record: Any) -> Any:
        return sweep.undone(total, record, by_rows)

    size = sum(leaf.size for leaf in compress(sweep.start, sweep.recorded))
    block = int(np.clip(_TAPE // size, 8, _LONGEST_TAPE))
    first = _among(sweep.start, sweep.stepped)
    end, total = run_and_reverse(sweep.going, sweep.step, undo, first, (*total, count), block=block)
    missed = ~jax.vmap(walk.has_passed, (None, 0))(sweep.whole(end), jnp.arange(count))
    wanted = [(weight.T != 0) & missed for weight in jax.tree.leaves(by_rows)]
    spoiled = sum(jnp.where(each.any(), jnp.nan, 0) for each in wanted)
    by_walk, by_start = jax.tree.map(lambda slope: slope + spoiled, total[:2])
    slopes = replace_flagged([None] * len(sweep.moving), sweep.moving, by_walk)
    slopes += replace_flagged(map(jnp.zeros_like, sweep.start), sweep.carried, by_start)
    pairs = zip(slopes, jax.tree.leaves(varied), strict=True)
    return jax.tree.structure(inputs).unflatten([x if flag else None for x, flag in pairs])


def _among(leaves: Iterable[Any], flags: Flags) -> list[Any]:
    return list(compress(leaves, flags))


def _closure(flags: Any, more: Callable[[list[bool]], list[bool]]) -> np.ndarray:
    """The fewest flags that hold these, and from which no `more` follow."""
    flags = np.array(flags, bool)
    grown = flags | more(flags.tolist())[: len(flags)]
    return flags if (grown == flags).all() else _closure(grown, more)


class _Sweep:
    """One step of a walk and its reverse, each with no more of the carry than it needs.

    Of the carry's arrays, the `stepped` go round the forward loop, the `recorded` go on the tape,
    and the `carried` have a gradient that goes round the backward loop. The reverse of a step
    computes the `redone` again, of which the `active` have a derivative.
    """

    def __init__(self, walk: StepLoop, start: Any, varied: Any) -> None:
        self.walk, self.moving = walk, jax.tree.leaves(varied[0])
        self.parameters = _among(jax.tree.leaves(walk), self.moving)
        self.start, self.structure = jax.tree.flatten(start)
        size, carry, index = len(self.start), self.structure.unflatten, jnp.int32(0)

        def sure(leaves: list[Array]) -> list[Array]:
            return jax.tree.leaves(self._with(leaves[size:]).step(carry(leaves[:size]), sure=True))

        def read_by(method: Callable[..., Any], *arguments: Any) -> np.ndarray:
            wiring = Dependence(lambda x: jax.tree.leaves(method(carry(x), *arguments)), self.start)
            return np.array(wiring.reads([]))

        self.tried = Dependence(
            lambda leaves: jax.tree.leaves(walk.step(carry(leaves))), self.start
        )
        self.sure = Dependence(sure, self.start + self.parameters)
        always, changes = [True] * len(self.parameters), self.tried.changes()
        active = _closure(jax.tree.leaves(varied[1]), lambda x: self.sure.moves(x + always))
        passing, read = read_by(walk.has_passed, index), read_by(walk.read, index)
        self.carried = active & self.sure.reads(active.tolist())[:size]
        self.redone = self.carried | passing | read
        self.active = active & self.redone
        self.recorded = (passing | self.sure.reads(self.redone.tolist())[:size]) & changes
        needed = self.recorded | read_by(walk.going)
        self.stepped = _closure(needed, lambda x: self.tried.reads([*x, True])) & changes

    def _with(self, parameters: list[Array]) -> StepLoop:
        leaves, structure = jax.tree.flatten(self.walk)
        return structure.unflatten(replace_flagged(leaves, self.moving, parameters))

    def whole(self, stepped: list[Array]) -> Any:
        return self.structure.unflatten(replace_flagged(self.start, self.stepped, stepped))

    def going(self, stepped: list[Array]) -> Array:
        return self.walk.going(self.whole(stepped))

    def step(self, stepped: list[Array]) -> tuple[list[Array], Any]:
        before, going = replace_flagged(self.start, self.stepped, stepped), self.going(stepped)
        *after, accepted = self.tried(before, [*self.stepped, True])
        return tree_where(going, after, stepped), (_among(before, self.recorded), going & accepted)

    def undone(self, total: Any, record: Any, by_rows: Any) -> Any:
        """`total` has the gradients by the walk and the carry, and how many readings are left."""
        (by_walk, by_carry, left), (kept, accepted) = total, record
        before = replace_flagged(self.start, self.recorded, kept)

        def again(parameters: list[Array], carried: list[Array]) -> tuple[list[Array], list[Array]]:
            leaves = replace_flagged(before, self.carried, carried) + parameters
            after = replace_flagged(
                self.start, self.redone, self.sure(leaves, self.redone.tolist())
            )
            return _among(after, self.active), after

        carried = _among(before, self.carried)
        active, pull, after = jax.vjp(again, self.parameters, carried, has_aux=True)
        by_after = replace_flagged(map(jnp.zeros_like, active), self.carried[self.active], by_carry)
        if jax.tree.leaves(by_rows):
            sums = by_walk, by_after, left
            by_walk, by_after, left = self._with_readings(sums, before, after, accepted, by_rows)
        # A step that was rejected may have overflowed, so its gradient is dropped, and not scaled.
        more, by_before = pull(by_after)
        by_walk = [a + jnp.where(accepted, b, 0) for a, b in zip(by_walk, more, strict=True)]
        return by_walk, tree_where(accepted, by_before, by_carry), left

    def _with_readings(
        self, sums: Any, before: list[Array], after: list[Array], accepted: Array, by_rows: Any
    ) -> Any:
        """Add the gradients of the readings that one step passed."""
        old, new = self.structure.unflatten(before), self.structure.unflatten(after)

        def due(left: Array) -> Array:
            return accepted & (left > 0) & ~self.walk.has_passed(old, jnp.maximum(left - 1, 0))

        def add(sums: Any) -> Any:
            index, takes = jnp.maximum(sums[2] - 1, 0), due(sums[2])

            def weighted(parameters: list[Array], active: list[Array]) -> Array:
                carry = self.structure.unflatten(replace_flagged(after, self.active, active))
                row, structure = jax.tree.flatten(self._with(parameters).read(carry, index))
                pairs = zip(row, structure.flatten_up_to(by_rows), strict=True)
                return sum(((x * w[index]).sum() for x, w in pairs if w is not None), jnp.zeros(()))

            slopes = jax.grad(weighted, (0, 1))(self.parameters, _among(after, self.active))
            counts = takes & self.walk.has_passed(new, index)
            added = jax.tree.map(lambda a, b: a + jnp.where(counts, b, 0), sums[:2], slopes)
            return *added, sums[2] - takes

        return jax.lax.while_loop(lambda sums: any_in_batch(due(sums[2])), add, sums)
