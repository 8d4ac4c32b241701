"""Conversion and checks of numerical input.

Concrete numbers are held as NumPy arrays, so they stay concrete inside a caller's `jit` and keep
their precision until they are used. Traced numbers pass every check of their value.
"""

import functools
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ._errors import InputError, hint_if_number_is_text, short_repr
from ._types import Numbers

THREEFRY = "threefry2x32"


def is_traced(tree: Any) -> bool:
    """Whether any part of `tree` is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_namespace(*values: Any) -> Any:
    """NumPy for work on concrete values, `jax.numpy` for traced ones."""
    return jnp if is_traced(values) else np


def to_numpy(tree: Any) -> Any:
    """`tree` with NumPy arrays, unless it is being traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def as_floats(value: Any, name: str) -> Numbers:
    """`value` as an array of floats."""
    if not isinstance(value, np.ndarray | dict) and is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: {short_repr(value)}.") from None
    if array.dtype == object and all(type(item) in (int, float) for item in array.flat):
        # Whole numbers past 64 bits. By way of text, those past any float become inf.
        array = array.astype(str).astype(float)
    if array.dtype.kind not in "iuf" or _holds_truth(value):
        timed = type(value).__name__ == "Schedule"
        advice = " To change it in time, wrap the model in lvjax.Scheduled." if timed else ""
        advice += hint_if_number_is_text(value)
        raise InputError(f"{name} must be numeric, but is {short_repr(value)}.{advice}")
    return array.astype(float)


def _holds_truth(value: Any) -> bool:
    """NumPy would read the True in [True, 2] as 1."""
    return isinstance(value, bool) or (isinstance(value, list) and any(map(_holds_truth, value)))


def describe_shape(array: Numbers) -> str:
    """An array's shape in words."""
    if array.ndim == 0:
        return "one number"
    if array.ndim == 1:
        return f"a list of {len(array)}"
    return " × ".join(map(str, array.shape))


def as_scalar(value: Any, name: str) -> Numbers:
    """`value` as one float."""
    array = as_floats(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, but is {describe_shape(array)}.")
    return array


def as_vector(value: Any, name: str) -> Numbers:
    """`value` as a list of floats, of any length."""
    array = as_floats(value, name)
    if array.ndim > 1:
        raise InputError(f"{name} must be a list of numbers, but is {describe_shape(array)}.")
    return array.reshape(-1)


def per_species(value: Any, name: str, count: int) -> Numbers:
    """`value` as one float for each species. One number stands for all."""
    array = as_floats(value, name)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} is {describe_shape(array)}, but there are {count} species. "
            "Give one number for each, or one for all."
        )
    return array * np.ones(count)


def per_pair(array: Numbers, name: str, count: int) -> Numbers:
    """`array` as one float for each pair of species. One number stands for all."""
    if array.shape not in ((), (count, count)):
        raise InputError(
            f"{name} is {describe_shape(array)}, but there are {count} species, so it must be "
            f"{count} × {count}. Row i holds the effects on species i."
        )
    return array * np.ones((count, count))


def as_integer(value: Any, name: str, least: int = 0) -> int:
    """`value` as a Python integer. 1e3 counts as one."""
    if is_traced(value):
        raise InputError(f"{name} sets an array's size, so it cannot be traced. Pass a plain int.")
    item = value.item() if getattr(value, "ndim", None) == 0 else value
    integral = isinstance(item, Integral) or (isinstance(item, float) and item.is_integer())
    if isinstance(item, bool) or not integral or item < least:
        fault = f"{name} must be a whole number, {least} or more, but is {short_repr(item)}."
        raise InputError(fault + hint_if_number_is_text(item))
    return int(item)


def check_bounds(
    array: Numbers,
    name: str,
    *,
    above: float = -np.inf,
    least: float = -np.inf,
    below: float = np.inf,
    most: float = np.inf,
) -> Numbers:
    """Return `array`, if it is finite and within the bounds."""
    if is_traced(array):
        return array
    values = np.asarray(array)
    for holds, wanted in (
        (np.isfinite(values), "a finite number"),
        (values > above, "positive" if above == 0 else f"above {above:g}"),
        (values >= least, "zero or positive" if least == 0 else f"at least {least:g}"),
        (values < below, f"below {below:g}"),
        (values <= most, f"at most {most:g}"),
    ):
        if not holds.all():
            index = tuple(np.argwhere(~holds)[0])
            place = ["it", "entry {}", "row {}, column {}", "an entry"][min(len(index), 3)]
            where = place.format(*(i + 1 for i in index))
            raise InputError(f"{name} must be {wanted}, but {where} is {values[index]:g}.")
    return array


def is_key(value: Any) -> bool:
    """Whether an array, or the description of one, holds JAX's random keys."""
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> jax.Array:
    """Return `key`, if it is one JAX random key. One of another generator seeds one of Threefry.

    Under `vmap`, the others draw for all lanes from the key of the first.
    """
    if eqx.is_array(key) and key.shape in ((2,), (4,)) and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(key, impl=THREEFRY if len(key) == 2 else "rbg")
    if not (eqx.is_array(key) and is_key(key) and not key.ndim):
        raise InputError(
            f"key must be one JAX random key, such as jax.random.key(0), but is {short_repr(key)}. "
            "For many runs, use ensemble or jax.vmap."
        )
    if str(jax.random.key_impl(key)) == THREEFRY:
        return key
    return functools.reduce(
        jax.random.fold_in, jax.random.key_data(key), jax.random.key(0, impl=THREEFRY)
    )


def refuse_tracing(verb: str, instead: str, *arguments: Any) -> None:
    """For a verb that runs loops of its own in Python."""
    if is_traced(arguments):
        raise InputError(f"{verb} has no derivative, and does not go under jit or vmap. {instead}")
