"""Data-flow analysis: which inputs a program reads, and which results have a derivative by them."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.core
from jax.extend.core import Jaxpr

from .._types import Numbers
from ._interpreter import AnyJaxpr, Operation, interpret, is_float

Flags = Sequence[bool]


def pruned(jaxpr: Jaxpr, wanted: Flags | None = None) -> Jaxpr:
    """Eliminate dead code: keep only the `wanted` results, and the operations that those need.

    If `wanted` is None or empty, all of the results are kept.
    """
    results = [*itertools.compress(jaxpr.outvars, wanted or itertools.repeat(True))]
    needed = {*map(id, results)}
    kept = []
    for equation in reversed(jaxpr.eqns):
        if needed & {*map(id, equation.outvars)}:
            needed |= {*map(id, equation.invars)}
            kept.append(equation)
    debug_info = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(eqns=kept[::-1], outvars=results, debug_info=debug_info)


class Dependence:
    """A function from a list of arrays to another, traced once so that its data flow can be read.

    Its methods take and return flags: one for each input, or one for each result.
    """

    def __init__(
        self, function: Callable[[list[Numbers]], Sequence[Numbers]], inputs: list[Numbers]
    ) -> None:
        closed = jax.make_jaxpr(lambda inputs: list(function(inputs)))(inputs)
        self._jaxpr, self._constants = closed.jaxpr, closed.consts
        self._inputs = self._jaxpr.invars[len(self._jaxpr.invars) - len(inputs) :]

    def __call__(self, inputs: Sequence[Numbers], wanted: Flags) -> list[Numbers]:
        """Compute the `wanted` results, and do no work for the others."""
        return jax.core.eval_jaxpr(pruned(self._jaxpr, wanted), self._constants, *inputs)

    def reads(self, wanted: Flags) -> list[bool]:
        """Return for each input whether the `wanted` results may need it. No flags mean all."""
        jaxpr = pruned(self._jaxpr, wanted)
        atoms = {*map(id, itertools.chain(jaxpr.outvars, *(step.invars for step in jaxpr.eqns)))}
        return [id(each) in atoms for each in self._inputs]

    def changes(self) -> list[bool]:
        """Return for each input whether the result of the same index is anything but that input."""
        return [a is not b for a, b in zip(self._inputs, self._jaxpr.outvars, strict=False)]

    def moves(self, varied: Flags) -> list[bool]:
        """Return for each result whether it may have a derivative by the `varied` inputs."""
        constants = [False] * (len(self._jaxpr.invars) - len(varied))
        return _results_with_derivative(self._jaxpr, [*constants, *varied])


def _results_with_derivative(program: AnyJaxpr, varied: Flags) -> list[bool]:
    def rule(operation: Operation, flags: list[bool]) -> list[bool]:
        if any(flags) and operation.body is not None:
            return _results_with_derivative(operation.body, flags)
        moves = any(flags) and operation.name != "stop_gradient"
        return [moves and is_float(each.dtype) for each in operation.results]

    return interpret(program, varied, lambda _: False, rule)
