"""The gradient of what is read along an adaptive run: the adjoint of the solver's own steps."""

import abc
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..hints import anywhere
from ..programs import inputs_read, results_varied
from ._stepping import select
from ._tape import rewound

# A tape holds about this many numbers for each run, and at most so many steps.
_TAPE, _LONGEST_TAPE = 2**16, 128


class Walk(eqx.Module):
    """A loop of steps, some of which are rejected, and a list of readings that it passes in turn."""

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


def for_gradient(walk: Walk, start: Any, count: int) -> tuple[Any, Any]:
    """Zeros, with the gradients of `count` readings and of the last carry.

    A reading that `start` has passed has none. One that is never reached spoils the gradient
    with NaN, unless its weight is 0.
    """
    return _zeros((walk, jax.tree.map(jnp.asarray, start)), count)


@eqx.filter_custom_vjp
def _zeros(inputs: tuple[Walk, Any], count: int) -> tuple[Any, Any]:
    walk, start = inputs
    row = eqx.filter_eval_shape(walk.read, start, jnp.int32(0))
    rows = jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), row)
    return rows, jax.tree.map(jnp.zeros_like, start)


@_zeros.def_fwd
def _zeros_forward(varied: Any, inputs: tuple[Walk, Any], count: int) -> tuple[Any, None]:
    return _zeros(inputs, count), None


@_zeros.def_bwd
def _gradient(_: None, weights: Any, varied: Any, inputs: tuple[Walk, Any], count: int) -> Any:
    (walk, start), (by_rows, by_end) = inputs, weights
    sweep = _Sweep(walk, start, varied)
    by_end = sweep.structure.flatten_up_to(by_end)
    pairs = itertools.compress(zip(by_end, jax.tree.leaves(start), strict=True), sweep.carried)
    by_carry = [jnp.zeros_like(leaf) if weight is None else weight for weight, leaf in pairs]
    total = [*map(jnp.zeros_like, sweep.parameters)], by_carry, jnp.int32(count)

    def undo(total: Any, record: Any) -> Any:
        return sweep.undone(total, record, by_rows)

    size = sum(leaf.size for leaf in itertools.compress(jax.tree.leaves(start), sweep.recorded))
    block = int(np.clip(_TAPE // size, 8, _LONGEST_TAPE))
    end, total = rewound(walk.going, sweep.recording, undo, start, total, block=block)
    missed = ~jax.vmap(walk.has_passed, (None, 0))(end, np.arange(count))
    wanted = [(weight.T != 0) & missed for weight in jax.tree.leaves(by_rows)]
    spoiled = sum(jnp.where(each.any(), jnp.nan, 0) for each in wanted)
    by_walk, by_start = jax.tree.map(lambda slope: slope + spoiled, total[:2])
    flags = jax.tree.leaves(varied)
    slopes = _placed([None] * len(flags), sweep.moving + sweep.carried, by_walk + by_start)
    pairs = zip(slopes, flags, strict=True)
    return jax.tree.structure(inputs).unflatten([x if flag else None for x, flag in pairs])


def _placed(leaves: Sequence[Any], flags: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    """`leaves`, with `values` in turn where there is a flag."""
    new = iter(values)
    return [next(new) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]


class _Sweep:
    """One step of a walk and its reverse, each with no more of the carry than it needs."""

    def __init__(self, walk: Walk, start: Any, varied: Any) -> None:
        self.walk, self.moving = walk, jax.tree.leaves(varied[0])
        self.parameters = [*itertools.compress(jax.tree.leaves(walk), self.moving)]
        self.start, self.structure = jax.tree.flatten(start)

        def sure(parameters: list[Array], leaves: list[Array]) -> list[Array]:
            carry = self.structure.unflatten(leaves)
            return jax.tree.leaves(self._with(parameters).step(carry, sure=True)[0])

        self.program = jax.make_jaxpr(sure)(self.parameters, self.start)
        jaxpr, always = self.program.jaxpr, [True] * len(self.parameters)
        active, before = jax.tree.leaves(varied[1]), None
        while active != before:
            pairs = zip(before := active, results_varied(jaxpr, always + active), strict=True)
            active = [old or new for old, new in pairs]
        self.active, self.recorded = active, inputs_read(jaxpr, len(active))
        self.carried = [a and b for a, b in zip(active, self.recorded, strict=True)]

    def _with(self, parameters: list[Array]) -> Walk:
        leaves, structure = jax.tree.flatten(self.walk)
        return structure.unflatten(_placed(leaves, self.moving, parameters))

    def recording(self, carry: Any) -> tuple[Any, Any]:
        going, (after, accepted) = self.walk.going(carry), self.walk.step(carry)
        kept = [*itertools.compress(jax.tree.leaves(carry), self.recorded)]
        return select(going, after, carry), (kept, going & accepted)

    def undone(self, total: Any, record: Any, by_rows: Any) -> Any:
        """`total` holds the gradients by the walk and by the carry, and how many readings are left."""
        (by_walk, by_carry, left), (kept, accepted) = total, record
        before = _placed(self.start, self.recorded, kept)

        def again(parameters: list[Array], carried: list[Array]) -> tuple[list[Array], list[Array]]:
            leaves = parameters + _placed(before, self.carried, carried)
            after = jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, *leaves)
            return [*itertools.compress(after, self.active)], after

        carried = [*itertools.compress(before, self.carried)]
        active, pull, after = jax.vjp(again, self.parameters, carried, has_aux=True)
        flags = [*itertools.compress(self.carried, self.active)]
        by_after = _placed([*map(jnp.zeros_like, active)], flags, by_carry)
        if jax.tree.leaves(by_rows):
            sums = by_walk, by_after, left
            by_walk, by_after, left = self._with_readings(sums, before, after, accepted, by_rows)
        # A step that was rejected may have overflowed, so its gradient is dropped, and not scaled.
        more, by_before = pull(by_after)
        by_walk = [a + jnp.where(accepted, b, 0) for a, b in zip(by_walk, more, strict=True)]
        return by_walk, select(accepted, by_before, by_carry), left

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
                carry = self.structure.unflatten(_placed(after, self.active, active))
                row, structure = jax.tree.flatten(self._with(parameters).read(carry, index))
                pairs = zip(row, structure.flatten_up_to(by_rows), strict=True)
                return sum(((x * w[index]).sum() for x, w in pairs if w is not None), jnp.zeros(()))

            active = [*itertools.compress(after, self.active)]
            slopes = jax.grad(weighted, (0, 1))(self.parameters, active)
            counts = takes & self.walk.has_passed(new, index)
            added = jax.tree.map(lambda a, b: a + jnp.where(counts, b, 0), sums[:2], slopes)
            return *added, sums[2] - takes

        return jax.lax.while_loop(lambda sums: anywhere(due(sums[2])), add, sums)
