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
from jaxtyping import Float, PRNGKeyArray, PyTree

from ._errors import InputError, hint_if_number_is_text, short_repr
from ._types import Numbers

THREEFRY = "threefry2x32"


def is_traced(tree: PyTree) -> bool:
    """Whether any part of `tree` is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_namespace(*values: PyTree) -> Any:
    """Return the module to compute with: `jax.numpy` if any value is traced, and else NumPy."""
    return jnp if is_traced(values) else np


def to_numpy(tree: PyTree) -> PyTree:
    """Convert every leaf of `tree` to a NumPy array, unless some leaf is being traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def as_floats(value: object, name: str) -> Float[Numbers, "..."]:
    """Convert a user's argument to an array of floats, or refuse it by its `name`."""
    if not isinstance(value, np.ndarray | dict) and is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths: {short_repr(value)}.") from None
    if array.dtype == object and all(type(item) in (int, float) for item in array.flat):
        # Whole numbers past 64 bits. By way of text, those past any float become inf.
        array = array.astype(str).astype(float)
    if array.dtype.kind not in "iuf" or _contains_bool(value):
        advice = ""
        if type(value).__name__ == "Schedule":  # by name, since `models` imports this module
            advice = " To change it in time, wrap the model in lvjax.Scheduled."
        advice += hint_if_number_is_text(value)
        raise InputError(f"{name} must be numeric, but is {short_repr(value)}.{advice}")
    return array.astype(float)


def _contains_bool(value: object) -> bool:
    """Whether a nested list holds a Boolean. NumPy would read the True in [True, 2] as 1."""
    return isinstance(value, bool) or (isinstance(value, list) and any(map(_contains_bool, value)))


def describe_shape(array: Numbers) -> str:
    """An array's shape in words."""
    if array.ndim == 0:
        return "one number"
    if array.ndim == 1:
        return f"a list of {len(array)}"
    return " × ".join(map(str, array.shape))


def as_scalar(value: object, name: str) -> Float[Numbers, ""]:
    """Convert an argument that must be a single number."""
    array = as_floats(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, but is {describe_shape(array)}.")
    return array


def as_vector(value: object, name: str) -> Float[Numbers, " _"]:
    """Convert an argument that must be a list of numbers. One number is a list of one."""
    array = as_floats(value, name)
    if array.ndim > 1:
        raise InputError(f"{name} must be a list of numbers, but is {describe_shape(array)}.")
    return array.reshape(-1)


def per_species(value: object, name: str, count: int) -> Float[Numbers, " species"]:
    """Convert an argument to a float for each of `count` species. One number stands for all."""
    array = as_floats(value, name)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} is {describe_shape(array)}, but there are {count} species. "
            "Give one number for each, or one for all."
        )
    return array * np.ones(count)


def per_pair(array: Numbers, name: str, count: int) -> Float[Numbers, "species species"]:
    """Check that `array` has an entry for each pair of species. One number stands for all."""
    if array.shape not in ((), (count, count)):
        raise InputError(
            f"{name} is {describe_shape(array)}, but there are {count} species, so it must be "
            f"{count} × {count}. Row i holds the effects on species i."
        )
    return array * np.ones((count, count))


def as_integer(value: Any, name: str, least: int = 0) -> int:
    """Convert an argument to a Python integer of at least `least`. A float such as 1e3 will do."""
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
    """Return `array`, or raise `InputError` at its first entry that is not finite or in bounds.

    The bounds `above` and `below` are strict; `least` and `most` are not.
    """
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
            templates = {0: "it", 1: "entry {}", 2: "row {}, column {}"}
            where = templates.get(len(index), "an entry").format(*(i + 1 for i in index))
            raise InputError(f"{name} must be {wanted}, but {where} is {values[index]:g}.")
    return array


def is_key(value: Any) -> bool:
    """Whether an array, or the description of one, holds JAX's random keys."""
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> PRNGKeyArray:
    """Check that `key` is a single JAX random key, and return it as a typed Threefry key.

    A key of another generator, such as RBG, is used to seed a Threefry key. Under `vmap` those
    generators draw for the whole batch from its first key, so a run would depend on its batch.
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


def refuse_tracing(verb: str, instead: str, *arguments: PyTree) -> None:
    """Refuse traced arguments to a verb that loops in Python. `instead` tells what to do."""
    if is_traced(arguments):
        raise InputError(f"{verb} has no derivative, and does not go under jit or vmap. {instead}")
