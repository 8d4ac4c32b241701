"""Whether a program asks if the time is exactly some value, which no step will ever see."""

import functools

from ._interpreter import AnyJaxpr, Operation, interpret
from ._program import Program

# How a value depends on the arguments: not at all; continuously on the time alone, so that it
# passes through any one number in an instant; or in another way. A result has the greatest of its
# inputs'.
_CONSTANT, _MOVING, _OTHER = range(3)
# A value that is moving still is so after any of these.
_STEADY = {
    *("add", "sub", "neg", "mul", "div", "rem", "remainder", "abs", "sin", "cos", "exp", "log"),
    *("integer_pow", "square", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze"),
}
# JAX's own functions compare their arguments, to guard against special values. That is no fault.
_GUARDED = {"isclose", "floor_divide", "divmod", "sinc", "_interp", "searchsorted", "heaviside"}


@functools.lru_cache(maxsize=1024)
def tests_an_instant(program: Program, time: int) -> bool:
    """Return whether a program tests for equality something that moves with the time.

    `time` is the index of that argument, counted from the end, and so negative.
    """
    has_test = False

    def scan(body: AnyJaxpr, kinds: list[int]) -> list[int]:
        return interpret(body, kinds, lambda _: _CONSTANT, rule)

    def rule(operation: Operation, kinds: list[int]) -> list[int]:
        nonlocal has_test
        name = operation.name
        kind = max(kinds, default=_CONSTANT)
        operands = operation.equation.invars
        # x == x only tests for NaN.
        if name == "eq" and kind == _MOVING and operands[0] is not operands[1]:
            has_test = True
        if operation.body is not None and name not in _STEADY | _GUARDED:
            return scan(operation.body, kinds)
        if name == "cond":
            for branch in operation.params["branches"]:
                scan(branch, kinds[1:])
        if name not in _STEADY and kind != _CONSTANT:
            kind = _OTHER
        return [kind] * len(operation.results)

    # Constants and parameters come before the time, and abundances after it.
    before = len(program.jaxpr.invars) + time
    after = -time - 1
    scan(program.jaxpr, [_CONSTANT] * before + [_MOVING] + [_OTHER] * after)
    return has_test
