"""A search that is written in Python, as a function that JAX can compile, batch and differentiate.

The search runs on the host: at once if its input is concrete, and otherwise by `jax.pure_callback`.
Its findings are flattened into a table of floats, with a row for each. First derivatives of the
table come from central differences. Second derivatives are refused.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int, PyTree

from .._checks import is_traced, to_numpy
from .._errors import InputError, warn
from .._jax_settings import with_current_settings
from .._precision import Tolerance, float_info
from .._types import Numbers
from ..hints import is_under_transformation
from ._stepping import stop_gradients_unless

_T = TypeVar("_T")
Finding = Any
"""A named tuple of numbers and arrays, whose class the caller chooses."""

# The relative step at which a central difference balances truncation and rounding: 6.8e-6 in
# 64 bits.
_DIFFERENCE_STEP = Tolerance(0.33)
# A smaller relative response of the model to a step is too near to rounding to be used: 1.1e-11.
_LEAST_RESPONSE = Tolerance(0.7)
# A step that gets no response is multiplied by this, up to so many times its number, or times 1.
_STEP_GROWTH = 1e4
_LARGEST_STEP = 1e12


class HostSearch(NamedTuple):
    """What a search found, and how to find the same for slightly different numbers."""

    rows: Sequence[Finding]
    again: Callable[[PyTree], Sequence[Finding | None]]
    """From new numbers, the same findings, or None for any that is lost. First order is enough."""
    probe: Callable[[PyTree], Sequence[np.ndarray]]
    """From new numbers, some cheap results of the model, which show how strongly it responds."""
    trouble_at: float = np.nan
    """Where the search was in trouble, or NaN if it was not."""
    curves: PyTree = ()
    """Any further results. They are kept only outside `jit` and `vmap`."""


class HostResult(NamedTuple):
    """The findings of a `HostSearch`, as arrays."""

    rows: Finding
    """Each field has a first axis over the findings. Under `jit` and `vmap` that has spare rows."""
    count: Int[Numbers, ""]
    """How many findings there were."""
    trouble_at: Float[Numbers, ""]
    curves: PyTree


def on_host(
    search: Callable[[PyTree, PyTree], HostSearch],
    varied: PyTree,
    given: PyTree,
    blank: Finding,
    slots: int,
) -> HostResult:
    """Call `search(varied, given)` on NumPy arrays, even under `jit`, `vmap` or `grad`.

    Args:
        search: The search.
        varied: The numbers by which the findings have derivatives. Only finite floats have one.
        given: Further arguments, which are taken for constants.
        blank: A finding that fills the spare rows, and gives the shape and type of each field.
        slots: The number of rows under `jit` and `vmap`.
    """
    search = _without_float_warnings(search)
    tracers, rebuild = _split_off_tracers(varied)
    constants, given = jax.lax.stop_gradient((tracers, given))
    # Under `grad` alone the numbers are known, and one search serves the values and the slopes.
    known = None
    if not is_under_transformation(constants, given):
        known = search(rebuild(to_numpy(constants)), to_numpy(given))
    if known is not None and not tracers:
        rows = _from_table(_to_table(known.rows, blank), blank)
        return HostResult(
            rows, np.asarray(len(known.rows)), np.asarray(known.trouble_at), known.curves
        )
    height = slots if known is None else len(known.rows)
    shape = height, sum(map(np.size, blank))

    def results(numbers: Sequence[Numbers], given: PyTree, wanted: Sequence[int]) -> list[Numbers]:
        """Return `[count, trouble_at]`, the table, and its slopes by each `wanted` number."""

        def compute(numbers: Sequence[Numbers], given: PyTree) -> list[np.ndarray]:
            numbers, given = to_numpy((numbers, given))
            outcome = known or search(rebuild(numbers), given)
            table = _to_table([*outcome.rows, *[blank] * height][:height], blank)
            differentiate = _without_float_warnings(_central_differences)
            slopes = [
                _with_height(differentiate(outcome, blank, rebuild, numbers, i), height)
                for i in wanted
            ]
            summary = [len(outcome.rows), outcome.trouble_at]
            return [np.asarray(each, dtype) for each in (summary, table, *slopes)]

        dtype = float_info().dtype
        if not is_under_transformation(numbers, given):
            return compute(numbers, given)
        shapes = [(2,), shape, *(shape + numbers[i].shape for i in wanted)]
        structs = [jax.ShapeDtypeStruct(each, dtype) for each in shapes]
        return jax.pure_callback(
            with_current_settings(compute), structs, numbers, given, vmap_method="sequential"
        )

    @jax.custom_jvp
    def call(numbers: list[Array], given: PyTree) -> list[Array]:
        return [*map(jnp.asarray, results(numbers, given, ()))]

    def call_jvp(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
        numbers, given = primals
        changes = tangents[0]
        wanted = [i for i, each in enumerate(changes) if not isinstance(each, SymbolicZero)]
        if is_traced(numbers):
            numbers = _refuse_second_derivative(numbers)
        summary, table, *slopes = map(jnp.asarray, results(numbers, given, wanted))
        parts = (
            jnp.tensordot(slope, changes[i], slope.ndim - 2)
            for slope, i in zip(slopes, wanted, strict=True)
        )
        return [summary, table], [jnp.zeros(2), sum(parts, jnp.zeros(shape))]

    call.defjvp(call_jvp, symbolic_zeros=True)
    summary, table = call(tracers, given)
    count, trouble_at = to_numpy(jax.lax.stop_gradient(summary))
    # A NaN that comes back from an infinite or a blank entry must not reach the others.
    table = stop_gradients_unless(jnp.isfinite(table), table)
    curves = known.curves if known else ()
    return HostResult(_from_table(table, blank), count.astype(np.int32), trouble_at, curves)


def _split_off_tracers(tree: PyTree) -> tuple[list[Array], Callable[[Sequence[Numbers]], PyTree]]:
    """Return a pytree's distinct tracers, and a function that puts other numbers in their stead."""
    leaves, structure = jax.tree.flatten(tree)
    # One number may stand in several leaves, and must change in all at once.
    tracers = list({id(leaf): leaf for leaf in leaves if is_traced(leaf)}.values())
    index_by_id = {id(tracer): i for i, tracer in enumerate(tracers)}
    indices = [index_by_id.get(id(leaf)) for leaf in leaves]
    concrete = [None if is_traced(leaf) else np.asarray(leaf) for leaf in leaves]

    def rebuild(numbers: Sequence[Numbers]) -> PyTree:
        pairs = zip(concrete, indices, strict=True)
        return structure.unflatten([leaf if i is None else numbers[i] for leaf, i in pairs])

    return tracers, rebuild


def _to_table(rows: Sequence[Finding | None], blank: Finding) -> Float[np.ndarray, "rows columns"]:
    """Lay each finding's fields end to end, as a row of floats. A lost finding is all NaN."""
    table = np.full((len(rows), sum(map(np.size, blank))), np.nan)
    for line, row in zip(table, rows, strict=True):
        if row is not None:
            line[:] = np.concatenate([*map(np.ravel, row)])
    return table


def _from_table(table: Float[Numbers, "rows columns"], blank: Finding) -> Finding:
    """Cut a table into the fields of `blank`, each with its own type and a first axis of rows."""
    fields, start = [], 0
    for like in map(np.asarray, blank):
        field = table[:, start : start + like.size].reshape(len(table), *like.shape)
        if like.dtype.kind != "f":
            field = to_numpy(jax.lax.stop_gradient(field))
            field = field.astype(bool if like.dtype == bool else np.int32)
        fields.append(field)
        start += like.size
    return blank._make(fields)


def _with_height(array: np.ndarray, height: int) -> np.ndarray:
    """Cut an array to this many rows, or pad it with rows of zeros."""
    array = array[:height]
    return np.pad(array, [(0, height - len(array))] + [(0, 0)] * (array.ndim - 1))


def _without_float_warnings(function: Callable[..., _T]) -> Callable[..., _T]:
    """Silence NumPy, since a search meets infinities and NaN, and deals with them itself."""

    def call(*arguments: object) -> _T:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call


@jax.custom_jvp
def _refuse_second_derivative(numbers: list[Array]) -> list[Array]:
    """The identity, which raises if it is differentiated."""
    return numbers


@_refuse_second_derivative.defjvp
def _refuse(*_: object) -> NoReturn:
    raise InputError(
        "A periodic orbit has first derivatives only. For a second, compare two of those."
    )


def _central_differences(
    outcome: HostSearch,
    blank: Finding,
    rebuild: Callable[[Sequence[Numbers]], PyTree],
    numbers: list[np.ndarray],
    which: int,
) -> np.ndarray:
    """Return the slopes of the table by each entry of `numbers[which]`, whose axes come last."""
    array = numbers[which]
    unperturbed = outcome.probe(rebuild(numbers))
    finite = np.isfinite(_to_table(outcome.rows, blank))
    slopes = np.zeros(finite.shape + array.shape)

    def perturb(index: tuple[int, ...], step: float) -> PyTree:
        changed = array.copy()
        changed[index] += step
        return rebuild([*numbers[:which], changed, *numbers[which + 1 :]])

    def response_to(index: tuple[int, ...], step: float) -> float:
        """The largest relative change that a step makes in the probe's results."""
        pairs = zip(outcome.probe(perturb(index, step)), unperturbed, strict=True)
        changes = [
            np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs if a.shape == b.shape
        ]
        return max(changes, default=0)

    for index in np.ndindex(array.shape):
        step = _DIFFERENCE_STEP() * abs(float(array[index])) or float(float_info().tiny) ** 0.25
        response = response_to(index, step)
        # A number that is as good as 0 has no size of its own, so the model's response sets one.
        if response < _LEAST_RESPONSE():
            while response < _LEAST_RESPONSE() and step < _LARGEST_STEP * max(abs(array[index]), 1):
                step = step * _STEP_GROWTH
                response = response_to(index, step)
            if not response >= _LEAST_RESPONSE():
                continue  # the model ignores this number
            step *= _DIFFERENCE_STEP() / response
        up, down = (
            _to_table(outcome.again(perturb(index, sign * step)), blank) for sign in (1, -1)
        )
        slopes[(..., *index)] = np.where(finite, up - down, 0) / (2 * step)
    if np.isnan(slopes).any():
        warn("A periodic orbit is degenerate, or at the end of its branch: its derivative is NaN.")
    return slopes
