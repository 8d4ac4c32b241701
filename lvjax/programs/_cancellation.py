"""A function of abundances near 0: whether it divides by them, and its value without cancellation.

1 − exp(−n) has no digits left at n = 1e-17, and a rate per head divides it by n. So each value is
split into a base, which no abundance touches, and a rest, which is carried by the rules of divided
differences (Kahan and Fateman). Where two bases cancel, the difference of the rests is the answer.
That is the same function, but for rounding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._precision import float_info
from ._degrees import LINEAR
from ._interpreter import Operation, interpret, is_float, not_a_switch

_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3, "square": 2.0}
# From the base of the argument, its rest, the base of the result and the result: the result's rest.
_DIFFERENCES: dict[str, Callable[..., Array]] = {
    "exp": lambda a, d, base, value: base * jnp.expm1(d),
    "expm1": lambda a, d, base, value: (base + 1) * jnp.expm1(d),
    "sin": lambda a, d, base, value: 2 * jnp.cos(a + d / 2) * jnp.sin(d / 2),
    "cos": lambda a, d, base, value: -2 * jnp.sin(a + d / 2) * jnp.sin(d / 2),
    "tanh": lambda a, d, base, value: jnp.tanh(d) * (1 - base * value),
    "logistic": lambda a, d, base, value: -value * (1 - base) * jnp.expm1(-d),
}
_KEEP_ZERO = {"expm1", "log1p", "sin", "tan", "tanh", "atan", "sinh", "asinh", "erf", "abs"}


class NearZero(NamedTuple):
    """What a function's operations show of its behaviour as abundances vanish."""

    divides: bool = False
    """It divides by something that may vanish."""
    singular: bool = False
    """That; or it takes a root, power or logarithm of such a thing."""
    cancels: bool = False
    """`without_cancellation` may change it."""


@dataclasses.dataclass
class _Split:
    value: Any
    varies: bool = True
    vanishes: bool = False
    """Whether it may be 0 where some abundances are."""
    curved: bool = False
    compute: Callable[[], tuple[Any, Any]] | None = None
    """Gives the base and the rest, if it varies and has a base."""

    @property
    def based(self) -> bool:
        return not self.varies or self.compute is not None

    @functools.cached_property
    def parts(self) -> tuple[Any, Any]:
        if self.compute is not None:
            return self.compute()
        if not is_float(self.value):
            return self.value, self.value
        zero = jnp.zeros_like(self.value)
        return (zero, self.value) if self.varies else (self.value, zero)


def behaviour_near_zero(function: Callable[[Array], Any], count: int) -> NearZero:
    """Of a function of `count` abundances."""
    reader = _Reader()
    jax.eval_shape(lambda: reader.run(function, jnp.ones(count)))
    return reader.found


def without_cancellation(function: Callable[[Array], Any], n: Array) -> Array:
    """`function(n)`, as accurate for small abundances as if it had been spelled with `expm1`."""
    return _Reader().run(function, n)


def _is_within(value: Any, bound: Any) -> Array:
    return not_a_switch(lambda: jnp.abs(value) < bound)


def _constant(value: Any) -> _Split:
    return _Split(value, varies=False)


class _Reader:
    def __init__(self) -> None:
        self.found = NearZero()

    def run(self, function: Callable[[Array], Any], n: Array) -> Array:
        program = jax.make_jaxpr(lambda n: jnp.asarray(function(n), float))(n)
        return interpret(program, [_Split(n, vanishes=True)], _constant, self._rule)[0].value

    def _rule(self, operation: Operation, inputs: list[_Split]) -> list[_Split]:
        if not any(each.varies for each in inputs):
            return [*map(_constant, operation(*(each.value for each in inputs)))]
        if operation.body is not None:
            return interpret(operation.body, inputs, _constant, self._rule)
        values, name = operation(*(each.value for each in inputs)), operation.name
        vanishes = self._vanishes(operation, inputs)
        straight = name in LINEAR or (
            name in ("mul", "dot_general", "div")
            and not (inputs[1].varies and (name == "div" or inputs[0].varies))
        )
        curved = not straight or any(each.curved for each in inputs)
        results = [
            _Split(value, True, vanishes, curved, _parts_of(operation, inputs, value, index))
            for index, value in enumerate(values)
        ]
        if name in ("add", "sub") and curved and all(each.based for each in inputs):
            return [self._unless_cancelled(results[0], *inputs)]
        if name == "log" and inputs[0].based:
            return [self._unless_cancelled(results[0], inputs[0], inputs[0])]
        return results

    def _vanishes(self, operation: Operation, inputs: list[_Split]) -> bool:
        """Whether the result may vanish. An operation that is singular there is noted."""
        name, first = operation.name, inputs[0].vanishes
        inverse = name == "rsqrt" or (name == "integer_pow" and operation.params["y"] < 0)
        hidden = name in ("cond", "while", "scan")
        if hidden or (name == "div" and inputs[1].vanishes) or (inverse and first):
            self.found = self.found._replace(divides=True, singular=True)
        elif first and name in ("pow", "log", "sqrt", "cbrt"):
            self.found = self.found._replace(singular=True)
        inputs = [each for each in inputs if is_float(each.value)]
        if name in ("add", "sub", "max"):
            return all(each.vanishes for each in inputs)
        if name in ("exp", "cos", "logistic", "log"):
            return False
        return first if name in ("div", "pow") else any(each.vanishes for each in inputs)

    def _unless_cancelled(self, result: _Split, first: _Split, second: _Split) -> _Split:
        self.found = self.found._replace(cancels=True)
        (base, rest), (a, da), (b, db) = result.parts, first.parts, second.parts
        size = not_a_switch(lambda: jnp.maximum(jnp.abs(a), jnp.abs(b)))
        cancelled = _is_within(base, 2 * float_info().eps * size) & not_a_switch(
            lambda: jnp.abs(da) + jnp.abs(db) < size / 4
        )
        # The bases may cancel by coincidence, and then their derivatives do not.
        nothing = base - jax.lax.stop_gradient(base)
        parts = jnp.where(cancelled, nothing, base), rest
        value = jnp.where(cancelled, nothing + rest, result.value)
        return _Split(value, True, True, True, lambda: parts)


def _parts_of(
    operation: Operation, inputs: list[_Split], value: Array, index: int
) -> Callable[[], tuple[Any, Any]] | None:
    """How to get the base and rest of a result. With no rule for that, all of it is rest."""
    name, first, last = operation.name, inputs[0], inputs[-1]
    floats = [each for each in inputs if is_float(each.value)]
    if not floats or not is_float(value):
        return None

    def linear() -> tuple[Any, Any]:
        base, rest = (operation(*(each.parts[i] for each in inputs))[index] for i in (0, 1))
        return base, rest

    def product() -> tuple[Any, Any]:
        (a, da), (b, db) = first.parts, last.parts
        return operation(a, b)[0], operation(da, last.value)[0] + operation(a, db)[0]

    def quotient() -> tuple[Any, Any]:
        (a, da), (b, db) = first.parts, last.parts
        base = jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))
        return base, (jnp.where(b == 0, first.value, da) - base * db) / last.value

    def smooth() -> tuple[Any, Any]:
        a, d = first.parts
        base, near = operation(a)[0], _is_within(d, 1)
        rest = _DIFFERENCES[name](a, jnp.where(near, d, 0), base, value)
        return base, jnp.where(near, rest, value - base)

    def power() -> tuple[Any, Any]:
        """Of a base that varies, an exponent that does, or both; and the logarithm."""
        a, d = first.parts
        near = _is_within(d, a / 2)
        a = jnp.where(near, a, 1)
        change = jnp.log1p(jnp.where(near, d, 0) / a)
        if name == "log":
            return jnp.log(a), jnp.where(near, change, value)
        if name == "pow":
            base = operation(a, last.parts[0])[0]
            change = last.value * change + (last.parts[1] * jnp.log(a) if last.varies else 0)
        else:
            base, change = operation(a)[0], operation.params.get("y", _POWERS.get(name)) * change
        near &= _is_within(change, 1)
        rest = base * jnp.expm1(jnp.where(near, change, 0))
        return jnp.where(near, base, 0), jnp.where(near, rest, value)

    if name in LINEAR:
        return linear if any(each.based for each in floats) else None
    if name in ("mul", "dot_general", "div"):
        return (quotient if name == "div" else product) if first.based and last.based else None
    if name in _DIFFERENCES:
        return smooth if first.based or name not in _KEEP_ZERO else None
    return power if first.based and name in ("log", "pow", "integer_pow", *_POWERS) else None
