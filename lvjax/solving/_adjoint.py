"""The gradient of what is read along an adaptive run, by the discrete adjoint method.

The run is described as a `StepLoop`. Its steps are recorded on a tape (`_tape.py`), and a cotangent
is pulled back through each accepted one, from the last to the first. So the gradient is that of the
solver's own steps: "discretise, then optimise".
"""

import abc
from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, PyTree

from .._types import Numbers
from ..hints import any_in_batch
from ..programs import Dependence, replace_flagged
from ._algebra import tree_where
from ._tape import run_and_reverse

_T = TypeVar("_T")
# A tape holds about this many numbers for each run. A longer one saves recording steps again.
_TAPE_NUMBERS = 2**16
_FEWEST_TAPE_STEPS = 8
_MOST_TAPE_STEPS = 128


class StepLoop(eqx.Module):
    """A loop of steps, some of which are rejected, with readings that it passes in turn.

    The **carry** is the loop's state, which may be any pytree. A **reading** is an output along the
    way, such as the abundances at a snapshot. The loop's own arrays are its parameters.
    """

    @abc.abstractmethod
    def going(self, carry: Any) -> Bool[Array, ""]:
        """Whether there is a step left to take."""

    @abc.abstractmethod
    def step(self, carry: Any, *, sure: bool = False) -> tuple[Any, Bool[Array, ""]]:
        """Try a step. Return the new carry, and whether the step was accepted.

        A rejected step must change nothing that has a derivative. With `sure`, the step is known to
        be accepted, so its error need not be estimated.
        """

    @abc.abstractmethod
    def has_passed(self, carry: Any, index: Int[Numbers, ""]) -> Bool[Array, ""]:
        """Whether the loop has reached the reading with this index."""

    @abc.abstractmethod
    def read(self, carry: Any, index: Int[Numbers, ""]) -> PyTree:
        """Return the reading with this index, given the carry after the step that reached it."""


def adjoint_gradients(loop: StepLoop, start: PyTree, count: int) -> tuple[PyTree, PyTree]:
    """Return stand-ins for `count` readings and for the last carry: zeros, with the true gradients.

    A reading that `start` has passed already gets no gradient. One that is never reached turns the
    gradient into NaN, unless its cotangent is 0.

    This is for the `reverse` rule of `with_derivatives`, which uses no value, and which keeps any
    `vmap` outside the gradient. Within it, the members would share one set of zeros.
    """
    return _zeros_with_gradient((loop, jax.tree.map(jnp.asarray, start)), count)


def _zero_outputs(inputs: tuple[StepLoop, PyTree], count: int) -> tuple[PyTree, PyTree]:
    loop, start = inputs
    reading = eqx.filter_eval_shape(loop.read, start, jnp.int32(0))
    readings = jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), reading)
    return readings, jax.tree.map(jnp.zeros_like, start)


_zeros_with_gradient = eqx.filter_custom_vjp(_zero_outputs)


@_zeros_with_gradient.def_fwd
def _forward(varied: PyTree, inputs: tuple[StepLoop, PyTree], count: int) -> tuple[PyTree, None]:
    return _zero_outputs(inputs, count), None


class _Cotangents(NamedTuple):
    """What goes round the backward loop."""

    parameters: list[Array]
    carry: list[Array]
    readings_left: Numbers
    """How many readings the backward loop has yet to pass."""


@_zeros_with_gradient.def_bwd
def _backward(
    _: None, cotangents: PyTree, varied: PyTree, inputs: tuple[StepLoop, PyTree], count: int
) -> PyTree:
    """Run the loop on a tape, and pull the cotangents back to its parameters and its start."""
    loop, start = inputs
    by_readings, by_end = cotangents
    step = _ReversibleStep(loop, start, varied)
    pairs = zip(step.structure.flatten_up_to(by_end), step.start, strict=True)
    by_carry = [jnp.zeros_like(leaf) if given is None else given for given, leaf in pairs]
    by_parameters = [jnp.zeros_like(each) for each in step.parameters]
    at_end = _Cotangents(by_parameters, _select(by_carry, step.carried), count)

    def undo(after: _Cotangents, record: tuple[list[Array], Array]) -> _Cotangents:
        return step.backward(after, record, by_readings)

    record_size = sum(leaf.size for leaf in compress(step.start, step.recorded))
    block = int(np.clip(_TAPE_NUMBERS // record_size, _FEWEST_TAPE_STEPS, _MOST_TAPE_STEPS))
    first = _select(step.start, step.stepped)
    end, at_start = run_and_reverse(step.going, step.forward, undo, first, at_end, block=block)

    # If the run failed before a reading that counts, every gradient is NaN.
    missed = ~jax.vmap(loop.has_passed, (None, 0))(step.full_carry(end), jnp.arange(count))
    missed_but_needed = [(each.T != 0) & missed for each in jax.tree.leaves(by_readings)]
    nan_or_zero = sum(jnp.where(each.any(), jnp.nan, 0) for each in missed_but_needed)
    by_parameters, by_start = jax.tree.map(
        lambda gradient: gradient + nan_or_zero, (at_start.parameters, at_start.carry)
    )

    gradients = replace_flagged([None] * len(step.is_parameter), step.is_parameter, by_parameters)
    gradients += replace_flagged(map(jnp.zeros_like, step.start), step.carried, by_start)
    pairs = zip(gradients, jax.tree.leaves(varied), strict=True)
    leaves = [gradient if flag else None for gradient, flag in pairs]
    return jax.tree.unflatten(jax.tree.structure(inputs), leaves)


def _select(leaves: Iterable[_T], flags: Iterable[object]) -> list[_T]:
    return list(compress(leaves, flags))


def _transitive_closure(
    flags: list[bool] | np.ndarray, implied_by: Callable[[list[bool]], list[bool]]
) -> np.ndarray:
    """Add to `flags` those that they imply, again and again until no more follow."""
    flags = np.array(flags, bool)
    grown = flags | implied_by(flags.tolist())[: len(flags)]
    return flags if (grown == flags).all() else _transitive_closure(grown, implied_by)


class _ReversibleStep:
    """One step of a `StepLoop` and its reverse, each with no more of the carry than it needs.

    The step is traced, and its data flow tells which leaves of the carry each pass depends on.

    Attributes:
        start: The leaves of the first carry. Each of the masks below has a flag for each.
        stepped: The leaves that go round the forward loop.
        recorded: Those that go on the tape.
        carried: Those whose cotangent goes round the backward loop.
        recomputed: Those that the reverse of a step computes again.
        active: Those of the recomputed that have a derivative.
    """

    def __init__(self, loop: StepLoop, start: PyTree, varied: PyTree) -> None:
        self.loop = loop
        self.is_parameter = jax.tree.leaves(varied[0])
        self.parameters = _select(jax.tree.leaves(loop), self.is_parameter)
        self.start, self.structure = jax.tree.flatten(start)
        size = len(self.start)
        as_carry = self.structure.unflatten
        index = jnp.int32(0)

        def accepted_step(leaves: list[Array]) -> list[Array]:
            """The leaves are those of the carry, and then the parameters."""
            varied_loop = self._loop_with(leaves[size:])
            return jax.tree.leaves(varied_loop.step(as_carry(leaves[:size]), sure=True))

        def read_by(method: Callable[..., PyTree], *arguments: Array) -> np.ndarray:
            """Which leaves of the carry a method of the loop depends on."""
            flow = Dependence(
                lambda leaves: jax.tree.leaves(method(as_carry(leaves), *arguments)), self.start
            )
            return np.array(flow.reads([]))

        self.trial_step = Dependence(
            lambda leaves: jax.tree.leaves(loop.step(as_carry(leaves))), self.start
        )
        self.accepted_step = Dependence(accepted_step, self.start + self.parameters)
        all_parameters = [True] * len(self.parameters)
        changing = self.trial_step.changes()
        active = _transitive_closure(
            jax.tree.leaves(varied[1]),
            lambda flags: self.accepted_step.moves(flags + all_parameters),
        )
        for_passing = read_by(loop.has_passed, index)
        for_reading = read_by(loop.read, index)
        self.carried = active & self.accepted_step.reads(active.tolist())[:size]
        self.recomputed = self.carried | for_passing | for_reading
        self.active = active & self.recomputed
        for_recomputing = self.accepted_step.reads(self.recomputed.tolist())[:size]
        self.recorded = (for_passing | for_recomputing) & changing
        # The step's last result, whether it was accepted, is always needed.
        needed = _transitive_closure(
            self.recorded | read_by(loop.going),
            lambda flags: self.trial_step.reads([*flags, True]),
        )
        self.stepped = needed & changing

    def _loop_with(self, parameters: list[Array]) -> StepLoop:
        leaves, structure = jax.tree.flatten(self.loop)
        return structure.unflatten(replace_flagged(leaves, self.is_parameter, parameters))

    def full_carry(self, stepped: list[Array]) -> PyTree:
        """Return a carry with these stepped leaves, and the others as they were at the start."""
        return self.structure.unflatten(replace_flagged(self.start, self.stepped, stepped))

    def going(self, stepped: list[Array]) -> Array:
        return self.loop.going(self.full_carry(stepped))

    def forward(self, stepped: list[Array]) -> tuple[list[Array], tuple[list[Array], Array]]:
        """Try a step. Its record has the recorded leaves before it, and whether it was accepted."""
        before = replace_flagged(self.start, self.stepped, stepped)
        going = self.going(stepped)
        *after, accepted = self.trial_step(before, [*self.stepped, True])
        return tree_where(going, after, stepped), (_select(before, self.recorded), going & accepted)

    def backward(
        self, cotangents: _Cotangents, record: tuple[list[Array], Array], by_readings: PyTree
    ) -> _Cotangents:
        """Pull the cotangents back through one recorded step, and the readings that it passed."""
        recorded, accepted = record
        before = replace_flagged(self.start, self.recorded, recorded)

        def recompute(
            parameters: list[Array], carried: list[Array]
        ) -> tuple[list[Array], list[Array]]:
            leaves = replace_flagged(before, self.carried, carried) + parameters
            recomputed = self.accepted_step(leaves, self.recomputed.tolist())
            after = replace_flagged(self.start, self.recomputed, recomputed)
            return _select(after, self.active), after

        carried = _select(before, self.carried)
        active, pull_back, after = jax.vjp(recompute, self.parameters, carried, has_aux=True)
        # Readings may depend on more leaves than later steps do, so widen to all the active.
        by_active = replace_flagged(
            map(jnp.zeros_like, active), self.carried[self.active], cotangents.carry
        )
        at_end = cotangents._replace(carry=by_active)
        if jax.tree.leaves(by_readings):
            at_end = self._add_readings(at_end, before, after, accepted, by_readings)
        from_step, by_before = pull_back(at_end.carry)
        # A step that was rejected may have overflowed, so its gradient is dropped, and not scaled.
        by_parameters = [
            total + jnp.where(accepted, more, 0)
            for total, more in zip(at_end.parameters, from_step, strict=True)
        ]
        by_carry = tree_where(accepted, by_before, cotangents.carry)
        return _Cotangents(by_parameters, by_carry, at_end.readings_left)

    def _add_readings(
        self,
        cotangents: _Cotangents,
        before: list[Array],
        after: list[Array],
        accepted: Array,
        by_readings: PyTree,
    ) -> _Cotangents:
        """Add the gradients of the readings that one step passed, from the last to the first."""
        old, new = self.structure.unflatten(before), self.structure.unflatten(after)

        def is_due(left: Array) -> Array:
            """Whether the last of the readings that are left lies beyond the step's start."""
            return accepted & (left > 0) & ~self.loop.has_passed(old, jnp.maximum(left - 1, 0))

        def add_one(sums: _Cotangents) -> _Cotangents:
            index = jnp.maximum(sums.readings_left - 1, 0)
            due = is_due(sums.readings_left)

            def weighted_reading(parameters: list[Array], active: list[Array]) -> Array:
                carry = self.structure.unflatten(replace_flagged(after, self.active, active))
                leaves, structure = jax.tree.flatten(self._loop_with(parameters).read(carry, index))
                pairs = zip(leaves, structure.flatten_up_to(by_readings), strict=True)
                return sum(((x * w[index]).sum() for x, w in pairs if w is not None), jnp.zeros(()))

            gradients = jax.grad(weighted_reading, (0, 1))(
                self.parameters, _select(after, self.active)
            )
            within_step = due & self.loop.has_passed(new, index)
            parameters, carry = jax.tree.map(
                lambda total, more: total + jnp.where(within_step, more, 0),
                (sums.parameters, sums.carry),
                gradients,
            )
            return _Cotangents(parameters, carry, sums.readings_left - due)

        return jax.lax.while_loop(
            lambda sums: any_in_batch(is_due(sums.readings_left)), add_one, cotangents
        )
