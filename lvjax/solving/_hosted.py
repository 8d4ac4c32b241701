"""A search in Python, as a function that JAX can compile, batch and differentiate once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._checks import is_traced, to_numpy
from .._errors import InputError, warn
from .._jax_settings import with_current_settings
from .._precision import float_info
from .._types import Numbers
from ..hints import is_under_transformation
from ._algebra import digits
from ._stepping import stop_gradients_unless


class HostSearch(NamedTuple):
    """What a search found, and how to find the same for slightly different numbers."""

    rows: Sequence[Any]
    """A named tuple for each finding."""
    again: Callable[[Any], Sequence[Any]]
    """Those for the new numbers, with None for any that is lost. First order is enough."""
    probe: Callable[[Any], Sequence[np.ndarray]]
    """Quick results that show how much the new numbers differ."""
    doubt: float = np.nan
    """Where the search was in trouble, if it was."""
    curves: Any = ()
    """Anything else, which is kept only outside `jit` and `vmap`."""


class HostResult(NamedTuple):
    rows: Any
    """One such tuple, with a first axis. Under `jit` and `vmap` that has spare rows, left blank."""
    count: Numbers
    doubt: Numbers
    curves: Any


def on_host(
    search: Callable[[Any, Any], HostSearch], varied: Any, given: Any, blank: Any, slots: int
) -> HostResult:
    """`search(varied, given)`, with derivatives by `varied`.

    The `blank` row gives the shape and type of each field. Only finite floats have derivatives.
    Under `jit` and `vmap` there are so many `slots`.
    """
    search = _quietly(search)
    leaves, structure = jax.tree.flatten(varied)
    # One number may stand in several places, and must change in all at once.
    tracers = list({id(leaf): leaf for leaf in leaves if is_traced(leaf)}.values())
    places = [next((i for i, t in enumerate(tracers) if t is leaf), None) for leaf in leaves]
    leaves = [None if is_traced(leaf) else np.asarray(leaf) for leaf in leaves]

    def whole(numbers: Sequence[Any]) -> Any:
        pairs = zip(leaves, places, strict=True)
        return structure.unflatten([x if place is None else numbers[place] for x, place in pairs])

    fixed, given = jax.lax.stop_gradient((tracers, given))
    found = (
        None
        if is_under_transformation(fixed, given)
        else search(whole(to_numpy(fixed)), to_numpy(given))
    )
    if found is not None and not tracers:
        rows, count = _columns(_table(found.rows, blank), blank), np.asarray(len(found.rows))
        return HostResult(rows, count, np.asarray(found.doubt), found.curves)
    shape = slots if found is None else len(found.rows), sum(map(np.size, blank))

    def results(numbers: Sequence[Any], given: Any, wanted: Sequence[int]) -> list[Any]:
        """The table, its length with the doubt, and its slopes by the `wanted` numbers."""

        def compute(numbers: Any, given: Any) -> list[np.ndarray]:
            numbers, given = to_numpy((numbers, given))
            here = found or search(whole(numbers), given)
            table = _table([*here.rows, *[blank] * shape[0]][: shape[0]], blank)
            slopes = [_quietly(_slopes)(here, blank, whole, numbers, i)[: shape[0]] for i in wanted]
            slopes = [np.pad(s, [(0, shape[0] - len(s))] + [(0, 0)] * (s.ndim - 1)) for s in slopes]
            return [np.asarray(x, dtype) for x in ([len(here.rows), here.doubt], table, *slopes)]

        dtype = float_info().dtype
        if not is_under_transformation(numbers, given):
            return compute(numbers, given)
        shapes = [(2,), shape, *(shape + numbers[i].shape for i in wanted)]
        kinds = [jax.ShapeDtypeStruct(each, dtype) for each in shapes]
        return jax.pure_callback(
            with_current_settings(compute), kinds, numbers, given, vmap_method="sequential"
        )

    @jax.custom_jvp
    def call(numbers: list[Any], given: Any) -> list[Any]:
        return [*map(jnp.asarray, results(numbers, given, ()))]

    def derivative(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        numbers, changes = primals[0], tangents[0]
        wanted = [i for i, each in enumerate(changes) if not isinstance(each, SymbolicZero)]
        numbers = _no_further(numbers) if is_traced(numbers) else numbers
        summary, table, *slopes = map(jnp.asarray, results(numbers, primals[1], wanted))
        parts = (
            jnp.tensordot(s, changes[i], s.ndim - 2) for s, i in zip(slopes, wanted, strict=True)
        )
        return [summary, table], [jnp.zeros(2), sum(parts, jnp.zeros(shape))]

    call.defjvp(derivative, symbolic_zeros=True)
    summary, table = call(tracers, given)
    count, doubt = to_numpy(jax.lax.stop_gradient(summary))
    # A NaN that comes back from an infinite or a blank entry must not reach the others.
    table = stop_gradients_unless(jnp.isfinite(table), table)
    curves = found.curves if found else ()
    return HostResult(_columns(table, blank), count.astype(np.int32), doubt, curves)


def _table(rows: Sequence[Any], blank: Any) -> np.ndarray:
    """Each row's fields end to end, as floats."""
    table = np.full((len(rows), sum(map(np.size, blank))), np.nan)
    for line, row in zip(table, rows, strict=True):
        if row is not None:
            line[:] = np.concatenate([*map(np.ravel, row)])
    return table


def _columns(table: Numbers, blank: Any) -> Any:
    """The reverse."""
    fields, start = [], 0
    for like in map(np.asarray, blank):
        field = table[:, start : start + like.size].reshape(len(table), *like.shape)
        if like.dtype.kind != "f":
            field = to_numpy(jax.lax.stop_gradient(field))
            field = field.astype(bool if like.dtype == bool else np.int32)
        fields.append(field)
        start += like.size
    return blank._make(fields)


def _quietly(function: Callable[..., Any]) -> Callable[..., Any]:
    """A search meets infinities and NaN on its way, and deals with them itself."""

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


@jax.custom_jvp
def _no_further(numbers: list[Any]) -> list[Any]:
    return numbers


@_no_further.defjvp
def _refuse(*_: Any) -> Any:
    raise InputError(
        "A periodic orbit has first derivatives only. For a second, compare two of those."
    )


def _slopes(
    found: HostSearch,
    blank: Any,
    whole: Callable[[Sequence[Any]], Any],
    numbers: list[np.ndarray],
    which: int,
) -> np.ndarray:
    """Of the table by each entry of one array, from central differences."""
    array, base = numbers[which], found.probe(whole(numbers))
    finite = np.isfinite(_table(found.rows, blank))
    slopes = np.zeros(finite.shape + array.shape)

    def moved(index: tuple[int, ...], step: float) -> Any:
        changed = array.copy()
        changed[index] += step
        return whole([*numbers[:which], changed, *numbers[which + 1 :]])

    def felt(index: tuple[int, ...], step: float) -> float:
        pairs = zip(found.probe(moved(index, step)), base, strict=True)
        gaps = [
            np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs if a.shape == b.shape
        ]
        return max(gaps, default=0)

    for index in np.ndindex(array.shape):
        step = digits(0.33) * abs(float(array[index])) or float(float_info().tiny) ** 0.25
        # A number that is as good as 0 has no size of its own, so the model's response sets one.
        if (change := felt(index, step)) < digits(0.7):
            while change < digits(0.7) and step < 1e12 * max(abs(array[index]), 1):
                change = felt(index, step := step * 1e4)
            if not change >= digits(0.7):
                continue
            step *= digits(0.33) / change
        up, down = (_table(found.again(moved(index, sign * step)), blank) for sign in (1, -1))
        slopes[(..., *index)] = np.where(finite, up - down, 0) / (2 * step)
    if np.isnan(slopes).any():
        warn("A periodic orbit is degenerate, or at the end of its branch: its derivative is NaN.")
    return slopes
