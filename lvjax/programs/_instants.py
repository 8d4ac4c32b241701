"""Whether a program asks if the time is exactly some value, which no step will ever see."""

import functools
from typing import Any

from ._interpreter import Operation, interpret
from ._program import Program

_FIXED, _MOVING, _OTHER = range(3)
# What moves steadily with the time still does so after any of these.
_STEADY = {
    *("add", "sub", "neg", "mul", "div", "rem", "remainder", "abs", "sin", "cos", "exp", "log"),
    *("integer_pow", "square", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze"),
}
# JAX's own functions compare their arguments, to guard against special values.
_GUARDED = {"isclose", "floor_divide", "divmod", "sinc", "_interp", "searchsorted", "heaviside"}


@functools.lru_cache(maxsize=1024)
def tests_an_instant(program: Program, time: int) -> bool:
    """`time` is the place of that argument, counted back from −1. Abundances follow it."""
    found = False

    def read(body: Any, kinds: list[int]) -> list[int]:
        return interpret(body, kinds, lambda _: _FIXED, rule)

    def rule(operation: Operation, kinds: list[int]) -> list[int]:
        nonlocal found
        name, most, operands = operation.name, max(kinds, default=_FIXED), operation.equation.invars
        found |= name == "eq" and most == _MOVING and operands[0] is not operands[1]
        if operation.body is not None and name not in _STEADY | _GUARDED:
            return read(operation.body, kinds)
        if name == "cond":
            for branch in operation.params["branches"]:
                read(branch, kinds[1:])
        return [most if name in _STEADY else _OTHER * (most > _FIXED)] * len(operation.results)

    earlier = len(program.jaxpr.invars) + time
    read(program.jaxpr, [_FIXED] * earlier + [_MOVING] + [_OTHER] * (-time - 1))
    return found
