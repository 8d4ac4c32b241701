"""Which of a program's inputs it reads, and which of its results have a derivative by them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core

from ._interpreter import Operation, interpret, is_float

Flags = Sequence[bool]


def pruned(jaxpr: Any, wanted: Flags | None = None) -> Any:
    """With only the results that are `wanted`, and the operations that those need."""
    results = [*itertools.compress(jaxpr.outvars, wanted or itertools.repeat(True))]
    needed, kept = {*map(id, results)}, []
    for equation in reversed(jaxpr.eqns):
        if needed & {*map(id, equation.outvars)}:
            needed |= {*map(id, equation.invars)}
            kept.append(equation)
    names = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(eqns=kept[::-1], outvars=results, debug_info=names)


class Dependence:
    """A function of a list of arrays, traced once. Flags are by input, or by result."""

    def __init__(self, function: Callable[[list[Any]], Sequence[Any]], inputs: list[Any]) -> None:
        closed = jax.make_jaxpr(lambda inputs: list(function(inputs)))(inputs)
        self._jaxpr, self._constants = closed.jaxpr, closed.consts
        self._inputs = self._jaxpr.invars[len(self._jaxpr.invars) - len(inputs) :]

    def __call__(self, inputs: Sequence[Any], wanted: Flags) -> list[Any]:
        """The results that are wanted, and no work for the rest."""
        return jax.core.eval_jaxpr(pruned(self._jaxpr, wanted), self._constants, *inputs)

    def reads(self, wanted: Flags) -> list[bool]:
        """The inputs that those results may need."""
        jaxpr = pruned(self._jaxpr, wanted)
        atoms = {*map(id, itertools.chain(jaxpr.outvars, *(step.invars for step in jaxpr.eqns)))}
        return [id(each) in atoms for each in self._inputs]

    def changes(self) -> list[bool]:
        """The inputs that are not simply handed on, as the result in the same place."""
        return [a is not b for a, b in zip(self._inputs, self._jaxpr.outvars, strict=False)]

    def moves(self, varied: Flags) -> list[bool]:
        """The results that may have a derivative by those inputs."""
        constants = [False] * (len(self._jaxpr.invars) - len(varied))
        return _moving(self._jaxpr, [*constants, *varied])


def _moving(program: Any, varied: Flags) -> list[bool]:
    def rule(operation: Operation, flags: list[bool]) -> list[bool]:
        if any(flags) and operation.body is not None:
            return _moving(operation.body, flags)
        moves = any(flags) and operation.name != "stop_gradient"
        return [moves and is_float(each.dtype) for each in operation.results]

    return interpret(program, varied, lambda _: False, rule)
