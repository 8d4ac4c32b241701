"""Which of a program's inputs it reads, and which of its results have a derivative by them."""

from collections.abc import Sequence
from typing import Any

from ._interpreter import is_float


def pruned(jaxpr: Any) -> Any:
    """Without the operations that no result needs."""
    needed, kept = {*map(id, jaxpr.outvars)}, []
    for equation in reversed(jaxpr.eqns):
        if needed & {*map(id, equation.outvars)}:
            needed |= {*map(id, equation.invars)}
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1])


def inputs_read(jaxpr: Any, count: int) -> list[bool]:
    """For each of the last `count` inputs, whether a result may need it."""
    atoms = [*jaxpr.outvars, *(atom for step in pruned(jaxpr).eqns for atom in step.invars)]
    read = {*map(id, atoms)}
    return [id(each) in read for each in jaxpr.invars[len(jaxpr.invars) - count :]]


def results_varied(jaxpr: Any, varied: Sequence[bool]) -> list[bool]:
    """For each result, whether it may have a derivative, if so many of the last inputs have."""
    moving = {id(each) for each, flag in zip(jaxpr.invars[::-1], varied[::-1], strict=False) if flag}
    for step in jaxpr.eqns:
        flags = [id(atom) in moving for atom in step.invars]
        if not any(flags) or step.primitive.name == "stop_gradient":
            continue
        if step.primitive.name == "jit":
            flags = results_varied(step.params["jaxpr"].jaxpr, flags)
        else:
            flags = [is_float(each.aval.dtype) for each in step.outvars]
        moving |= {id(each) for each, flag in zip(step.outvars, flags, strict=True) if flag}
    return [id(each) in moving for each in jaxpr.outvars]
