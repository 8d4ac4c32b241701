"""A function of abundances near 0: whether it divides by them, and its value without cancellation.

1 − exp(−n) has no digits left at n = 1e-17, and a per-capita rate divides it by n. So each value is
split into a **base**, which no abundance touches, and an **increment**, which is carried through
each operation by the rules of divided differences (Kahan and Fateman). Here exp(−n) has the base 1
and the increment expm1(−n). Where two bases cancel, the difference of the increments is the answer.
That is the same function, but for rounding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._precision import float_info
from .._types import Numbers
from ._degrees import LINEAR
from ._interpreter import Operation, interpret, is_float, not_a_switch

# The exponents of the primitives that are fixed powers.
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3, "square": 2.0}
# For a function g, the increment g(a + d) − g(a), written so that nothing cancels. `base` is g(a),
# and `value` is g(a + d).
_INCREMENT_RULES: dict[str, Callable[..., Array]] = {
    "exp": lambda a, d, base, value: base * jnp.expm1(d),
    "expm1": lambda a, d, base, value: (base + 1) * jnp.expm1(d),
    "sin": lambda a, d, base, value: 2 * jnp.cos(a + d / 2) * jnp.sin(d / 2),
    "cos": lambda a, d, base, value: -2 * jnp.sin(a + d / 2) * jnp.sin(d / 2),
    "tanh": lambda a, d, base, value: jnp.tanh(d) * (1 - base * value),
    "logistic": lambda a, d, base, value: -value * (1 - base) * jnp.expm1(-d),
}
# Functions with g(0) = 0. Of an argument with no base, their result has none either.
_ZERO_AT_ZERO = {"expm1", "log1p", "sin", "tan", "tanh", "atan", "sinh", "asinh", "erf", "abs"}


_Parts = tuple[Numbers, Numbers]
"""A base and an increment, whose sum is the value."""


class NearZero(NamedTuple):
    """What a function's operations show of its behaviour as abundances vanish."""

    divides: bool = False
    """Whether it divides by something that may vanish."""
    singular: bool = False
    """Whether it divides by such a thing, or takes a root, a power or a logarithm of one."""
    cancels: bool = False
    """Whether it has a sum or a logarithm that `without_cancellation` may change."""


@dataclasses.dataclass
class _SplitValue:
    """A value in the program, with a way to split it into its base and its increment."""

    value: Numbers
    varies: bool = True
    """Whether it depends on the abundances."""
    vanishes: bool = False
    """Whether it may be 0 where some abundances are."""
    nonlinear: bool = False
    """Whether it is other than affine in the abundances."""
    split_rule: Callable[[], _Parts] | None = None
    """It gives the base and the increment, if the value varies and has a base."""

    @property
    def has_base(self) -> bool:
        """Whether a base is known. If not, the whole value counts as its increment."""
        return not self.varies or self.split_rule is not None

    @functools.cached_property
    def parts(self) -> _Parts:
        """The base and the increment. They are traced only if a cancellation needs them."""
        if self.split_rule is not None:
            return self.split_rule()
        if not is_float(self.value):
            # An index or a condition is the same for the bases as for the increments.
            return self.value, self.value
        zero = jnp.zeros_like(self.value)
        return (zero, self.value) if self.varies else (self.value, zero)


def behaviour_near_zero(function: Callable[[Array], Any], count: int) -> NearZero:
    """Read from its operations how a function of `count` abundances behaves as they vanish."""
    interpreter = _CancellationInterpreter()
    jax.eval_shape(lambda: interpreter.run(function, jnp.ones(count)))
    return interpreter.behaviour


def without_cancellation(
    function: Callable[[Array], Any], n: Float[Array, " species"]
) -> Float[Array, "..."]:
    """Return `function(n)`, as accurate for small abundances as if it were spelled with `expm1`."""
    return _CancellationInterpreter().run(function, n)


def _is_within(value: Numbers, bound: Numbers) -> Array:
    return not_a_switch(lambda: jnp.abs(value) < bound)


def _constant(value: Numbers) -> _SplitValue:
    return _SplitValue(value, varies=False)


class _CancellationInterpreter:
    """It runs a function on split values, and notes in `behaviour` what it meets on the way."""

    def __init__(self) -> None:
        self.behaviour = NearZero()

    def run(self, function: Callable[[Array], Any], n: Array) -> Array:
        program = jax.make_jaxpr(lambda n: jnp.asarray(function(n), float))(n)
        return interpret(program, [_SplitValue(n, vanishes=True)], _constant, self._rule)[0].value

    def _rule(self, operation: Operation, inputs: list[_SplitValue]) -> list[_SplitValue]:
        if not any(each.varies for each in inputs):
            return [*map(_constant, operation(*(each.value for each in inputs)))]
        if operation.body is not None:
            return interpret(operation.body, inputs, _constant, self._rule)
        name = operation.name
        values = operation(*(each.value for each in inputs))
        self._note_singularity(operation, inputs)
        vanishes = _may_vanish(name, inputs)
        nonlinear = not _is_linear(name, inputs) or any(each.nonlinear for each in inputs)
        results = [
            _SplitValue(
                value,
                vanishes=vanishes,
                nonlinear=nonlinear,
                split_rule=_split_rule_for(operation, inputs, value, index),
            )
            for index, value in enumerate(values)
        ]
        if name in ("add", "sub") and nonlinear and all(each.has_base for each in inputs):
            return [self._repair_cancellation(results[0], *inputs)]
        # log(1 + n) loses its digits in the same way, where the base of the logarithm is 0.
        if name == "log" and inputs[0].has_base:
            return [self._repair_cancellation(results[0], inputs[0], inputs[0])]
        return results

    def _note_singularity(self, operation: Operation, inputs: list[_SplitValue]) -> None:
        """Note an operation that may be singular where some abundances are 0."""
        name = operation.name
        argument_vanishes = inputs[0].vanishes
        is_inverse = name == "rsqrt" or (name == "integer_pow" and operation.params["y"] < 0)
        divides = (name == "div" and inputs[1].vanishes) or (is_inverse and argument_vanishes)
        # Branches and loops are not looked into, so they may hide a division.
        if divides or name in ("cond", "while", "scan"):
            self.behaviour = self.behaviour._replace(divides=True, singular=True)
        elif argument_vanishes and name in ("pow", "log", "sqrt", "cbrt"):
            self.behaviour = self.behaviour._replace(singular=True)

    def _repair_cancellation(
        self, result: _SplitValue, first: _SplitValue, second: _SplitValue
    ) -> _SplitValue:
        """Replace a result by its increment, wherever the bases of its two operands cancel."""
        self.behaviour = self.behaviour._replace(cancels=True)
        base, increment = result.parts
        (a, da), (b, db) = first.parts, second.parts
        size = not_a_switch(lambda: jnp.maximum(jnp.abs(a), jnp.abs(b)))
        # The base of the result is mere rounding, and the increments are small beside the bases.
        cancelled = _is_within(base, 2 * float_info().eps * size) & not_a_switch(
            lambda: jnp.abs(da) + jnp.abs(db) < size / 4
        )
        # The bases may cancel by coincidence, and then their derivatives do not.
        zero_with_slope = base - jax.lax.stop_gradient(base)
        parts = jnp.where(cancelled, zero_with_slope, base), increment
        value = jnp.where(cancelled, zero_with_slope + increment, result.value)
        return _SplitValue(value, vanishes=True, nonlinear=True, split_rule=lambda: parts)


def _is_linear(name: str, inputs: list[_SplitValue]) -> bool:
    """Return whether an operation is linear in those of its inputs that vary."""
    if name == "div":
        return not inputs[1].varies
    if name in ("mul", "dot_general"):
        return not (inputs[0].varies and inputs[1].varies)
    return name in LINEAR


def _may_vanish(name: str, inputs: list[_SplitValue]) -> bool:
    """Return whether the result of an operation may be 0 where some abundances are."""
    floats = [each for each in inputs if is_float(each.value)]
    if name in ("add", "sub", "max"):
        return all(each.vanishes for each in floats)
    if name in ("exp", "cos", "logistic", "log"):
        return False
    if name in ("div", "pow"):
        return inputs[0].vanishes
    return any(each.vanishes for each in floats)


def _split_rule_for(
    operation: Operation, inputs: list[_SplitValue], value: Array, index: int
) -> Callable[[], _Parts] | None:
    """Return a function that splits `value`, which is result number `index` of an operation.

    Return None if there is no rule for that. The whole value then counts as its increment.
    """
    name = operation.name
    first, last = inputs[0], inputs[-1]
    floats = [each for each in inputs if is_float(each.value)]
    if not floats or not is_float(value):
        return None

    def linear() -> _Parts:
        base = operation(*(each.parts[0] for each in inputs))[index]
        increment = operation(*(each.parts[1] for each in inputs))[index]
        return base, increment

    def product() -> _Parts:
        (a, da), (b, db) = first.parts, last.parts
        return operation(a, b)[0], operation(da, last.value)[0] + operation(a, db)[0]

    def quotient() -> _Parts:
        (a, da), (b, db) = first.parts, last.parts
        base = jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))
        return base, (jnp.where(b == 0, first.value, da) - base * db) / last.value

    def elementary() -> _Parts:
        a, d = first.parts
        base = operation(a)[0]
        # A large increment loses nothing by subtraction, and might overflow in the rule.
        near = _is_within(d, 1)
        increment = _INCREMENT_RULES[name](a, jnp.where(near, d, 0), base, value)
        return base, jnp.where(near, increment, value - base)

    def power_or_log() -> _Parts:
        """Work from log(a + d) − log(a) = log1p(d / a). A power's exponent may vary too."""
        a, d = first.parts
        near = _is_within(d, a / 2)
        a = jnp.where(near, a, 1)
        log_ratio = jnp.log1p(jnp.where(near, d, 0) / a)
        if name == "log":
            return jnp.log(a), jnp.where(near, log_ratio, value)
        if name == "pow":
            base = operation(a, last.parts[0])[0]
            log_ratio = last.value * log_ratio + (last.parts[1] * jnp.log(a) if last.varies else 0)
        else:
            base = operation(a)[0]
            log_ratio = operation.params.get("y", _POWERS.get(name)) * log_ratio
        near &= _is_within(log_ratio, 1)
        increment = base * jnp.expm1(jnp.where(near, log_ratio, 0))
        return jnp.where(near, base, 0), jnp.where(near, increment, value)

    if name in LINEAR:
        return linear if any(each.has_base for each in floats) else None
    if name in ("mul", "dot_general", "div"):
        if not (first.has_base and last.has_base):
            return None
        return quotient if name == "div" else product
    if name in _INCREMENT_RULES:
        return elementary if first.has_base or name not in _ZERO_AT_ZERO else None
    if name in ("log", "pow", "integer_pow", *_POWERS) and first.has_base:
        return power_or_log
    return None
