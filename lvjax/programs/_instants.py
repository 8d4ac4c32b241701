"""Whether a program asks if the time is exactly some value, which no step will ever see."""

import functools
from collections.abc import Sequence
from typing import Any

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
    kinds = [_FIXED] * (len(program.jaxpr.invars) + time) + [_MOVING] + [_OTHER] * (-time - 1)
    return _read(program.jaxpr, kinds)[0]


def _read(jaxpr: Any, inputs: Sequence[int]) -> tuple[bool, list[int]]:
    known, found = dict(zip(map(id, jaxpr.invars), inputs, strict=True)), False
    for step in jaxpr.eqns:
        kinds, call = [known.get(id(x), _FIXED) for x in step.invars], step.primitive.name == "jit"
        name, most = (
            step.params["name"] if call else step.primitive.name,
            max(kinds, default=_FIXED),
        )
        results = [most if name in _STEADY else _OTHER * (most > _FIXED)] * len(step.outvars)
        found |= name == "eq" and most == _MOVING and step.invars[0] is not step.invars[1]
        if call and name not in _STEADY | _GUARDED:
            inner, results = _read(step.params["jaxpr"].jaxpr, kinds)
            found |= inner
        elif name == "cond":
            found |= any(_read(branch.jaxpr, kinds[1:])[0] for branch in step.params["branches"])
        known |= zip(map(id, step.outvars), results, strict=True)
    return found, [known.get(id(x), _FIXED) for x in jaxpr.outvars]
