"""The times at which a function of time and abundances switches from one formula to another.

Each comparison, rounding or remainder has a **mode**, a whole number that changes at a switch, and
a smooth **gap**, whose derivatives say how that switch moves with the parameters. A **landmark** is
no jump, but has a mode too, so that a step ends there. Switches on the abundances are in `_sides`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jaxtyping import Float

from .._types import Numbers, Scalar
from ._dependence import pruned
from ._interpreter import ABUNDANCE, TIME, Marked, Operation, dependencies_of, interpret, is_float

# The mode of each landmark, from the operation's arguments. Landmarks are kinks; and the crests,
# centres and fronts of smooth terms, which a long step might pass unawares.
_LANDMARKS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("max", "min"), lambda a, b: a < b),
    **dict.fromkeys(("abs", "square", "integer_pow", "tanh", "logistic", "erf"), lambda a: a < 0),
    "pow": lambda a, _: a < 0,
    "clamp": lambda low, a, high: 1.0 * (a < low) - (a > high),
    "sin": lambda a: jnp.floor(a / np.pi + 0.5),
    "cos": lambda a: jnp.floor(a / np.pi),
}


class TimeSwitches(eqx.Module):
    """A program that gives the mode and the gap of each switch in time.

    A switch comes before those that it causes, and the jumps come before the landmarks.
    """

    constants: list[Array]
    program: Jaxpr = eqx.field(static=True)

    def __call__(
        self, t: Scalar, n: Float[Numbers, " species"]
    ) -> tuple[Float[Array, " switches"], Float[Array, " switches"]]:
        """Return the modes and the gaps at time `t`."""
        modes, gaps = jax.core.eval_jaxpr(self.program, self.constants, t, n)
        return modes, gaps


def time_switches(function: Callable[[Array, Array], Any], count: int) -> TimeSwitches | None:
    """Find the switches and landmarks of `function(t, n)` that depend on the time alone.

    n has `count` entries. Return None if there are none.
    """
    arguments = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (count,))]
    program = jax.make_jaxpr(function)(*arguments)

    def modes_and_gaps(t: Array, n: Array) -> tuple[Array, Array]:
        jumps, landmarks = [], []

        def rule(operation: Operation, inputs: list[Marked]) -> list[Marked]:
            arrays = [each.value for each in inputs]
            reads = dependencies_of(inputs)
            inner = _interpret_inside(operation, inputs, rule) if reads else None
            if inner is not None:
                return inner
            results = operation(*arrays)
            if reads == TIME:
                jump = _jump_of(operation, arrays, results, t)
                if jump is not None:
                    jumps.append(jump)
                elif operation.name in _LANDMARKS and is_float(arrays[0]):
                    landmarks.append((_LANDMARKS[operation.name](*arrays), t))
            return [Marked(result, reads) for result in results]

        interpret(program, [Marked(t, TIME), Marked(n, ABUNDANCE)], Marked, rule)
        # Adding 0 × t makes each mode a float.
        pairs = [jnp.broadcast_arrays(mode + 0 * t, gap) for mode, gap in jumps + landmarks]
        modes = jnp.concatenate([jnp.zeros(0), *(mode.ravel() for mode, _ in pairs)])
        gaps = jnp.concatenate([jnp.zeros(0), *(gap.ravel() for _, gap in pairs)])
        return jnp.nan_to_num(jax.lax.stop_gradient(modes)), gaps

    closed = jax.make_jaxpr(modes_and_gaps)(*arguments)
    if not closed.out_avals[0].size:
        return None
    # The rest of the model is left out, since it may have no derivative.
    return TimeSwitches(list(closed.consts), pruned(closed.jaxpr))


def _interpret_inside(
    operation: Operation,
    inputs: list[Marked],
    rule: Callable[[Operation, list[Marked]], list[Marked]],
) -> list[Marked] | None:
    """Run a call, or every branch of a `cond`, by `rule`. Return None for any other operation."""
    if operation.name == "cond":
        index, *operands = inputs
        cases = [interpret(each, operands, Marked, rule) for each in operation.params["branches"]]
        return [
            Marked(
                jax.lax.select_n(index.value, *(jnp.asarray(each.value) for each in options)),
                dependencies_of([index, *options]),
            )
            for options in zip(*cases, strict=True)
        ]
    body = operation.params.get("call_jaxpr", operation.body)
    # `searchsorted` counts as one switch, and not as the comparisons within it.
    if body is None or operation.name == "searchsorted":
        return None
    return interpret(body, inputs, Marked, rule)


def _jump_of(
    operation: Operation, arrays: list[Numbers], results: list[Array], t: Array
) -> tuple[Array, Array] | None:
    """Return the mode and the gap, if this operation makes a jump out of smooth numbers."""
    name, first = operation.name, arrays[0]
    if name == "searchsorted":
        nearest = jnp.argmin(jnp.abs(jnp.asarray(arrays[1])[..., None] - first), axis=-1)
        return results[0], arrays[1] - jnp.asarray(first)[nearest]
    if name in ("argmax", "argmin"):
        return results[0], t
    if not is_float(first):
        return None
    if name in ("lt", "le", "gt", "ge"):
        return results[0], first - arrays[1]
    if name == "rem":
        return jnp.round((first - results[0]) / arrays[1]), first / arrays[1]
    truncates = name == "convert_element_type" and not is_float(results[0])
    if truncates or name in ("floor", "ceil", "round", "sign"):
        return results[0], first
    return None
