"""The times at which a function of time and abundances switches from one formula to another.

Each comparison, rounding or remainder has a **mode**, a whole number that changes at a switch, and
a smooth **gap**, whose derivatives say how that switch moves with the parameters.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._dependence import pruned
from ._interpreter import ABUNDANCE, TIME, Marked, Operation, interpret, is_float, read_by

# Kinks; and the crests, centres and fronts of smooth terms, which a long step might pass unawares.
_LANDMARKS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("max", "min"), lambda a, b: a < b),
    **dict.fromkeys(("abs", "square", "integer_pow", "tanh", "logistic", "erf"), lambda a: a < 0),
    "pow": lambda a, _: a < 0,
    "clamp": lambda low, a, high: 1.0 * (a < low) - (a > high),
    "sin": lambda a: jnp.floor(a / np.pi + 0.5),
    "cos": lambda a: jnp.floor(a / np.pi),
}


class TimeSwitches(eqx.Module):
    """The modes and gaps at one time and abundance. Upstream switches come before those that they
    cause, and jumps before landmarks."""

    constants: list[Array]
    program: Any = eqx.field(static=True)

    def __call__(self, t: Array, n: Array) -> tuple[Array, Array]:
        modes, gaps = jax.core.eval_jaxpr(self.program, self.constants, t, n)
        return modes, gaps


def time_switches(function: Callable[[Array, Array], Any], count: int) -> TimeSwitches | None:
    """Those that do not depend on the `count` abundances, with the landmarks; if there are any."""
    arguments = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (count,))]
    program = jax.make_jaxpr(function)(*arguments)

    def table(t: Array, n: Array) -> tuple[Array, Array]:
        jumps, landmarks = [], []

        def rule(operation: Operation, inputs: list[Marked]) -> list[Marked]:
            arrays, reads = [each.value for each in inputs], read_by(inputs)
            if reads and (inner := _inside(operation, inputs, rule)) is not None:
                return inner
            results = operation(*arrays)
            if reads == TIME:
                if (jump := _jump(operation, arrays, results, t)) is not None:
                    jumps.append(jump)
                elif operation.name in _LANDMARKS and is_float(arrays[0]):
                    landmarks.append((_LANDMARKS[operation.name](*arrays), t))
            return [Marked(result, reads) for result in results]

        interpret(program, [Marked(t, TIME), Marked(n, ABUNDANCE)], Marked, rule)
        pairs = [jnp.broadcast_arrays(mode + 0 * t, gap) for mode, gap in jumps + landmarks]
        modes, gaps = (
            jnp.concatenate([jnp.zeros(0), *(pair[i].ravel() for pair in pairs)]) for i in (0, 1)
        )
        return jnp.nan_to_num(jax.lax.stop_gradient(modes)), gaps

    closed = jax.make_jaxpr(table)(*arguments)
    # The rest of the model is left out, since it may have no derivative.
    return (
        TimeSwitches(list(closed.consts), pruned(closed.jaxpr))
        if closed.out_avals[0].size
        else None
    )


def _inside(operation: Operation, inputs: list[Marked], rule: Any) -> list[Marked] | None:
    """The results of a call or a choice, whose own operations are read too."""
    if operation.name == "cond":
        index, *rest = inputs
        cases = [interpret(each, rest, Marked, rule) for each in operation.params["branches"]]
        return [
            Marked(
                jax.lax.select_n(index.value, *(jnp.asarray(each.value) for each in options)),
                read_by([index, *options]),
            )
            for options in zip(*cases, strict=True)
        ]
    body = operation.params.get("call_jaxpr", operation.body)
    if body is None or operation.name == "searchsorted":
        return None
    return interpret(body, inputs, Marked, rule)


def _jump(
    operation: Operation, arrays: list[Any], results: list[Array], t: Array
) -> tuple[Array, Array] | None:
    """The mode and the gap, if this operation makes a jump out of numbers that are smooth."""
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
    whole = name == "convert_element_type" and not is_float(results[0])
    return (results[0], first) if whole or name in ("floor", "ceil", "round", "sign") else None
