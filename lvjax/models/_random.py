"""`Random`: a model whose parameters are drawn from normal distributions.

The distribution of one parameter is its **law**, and the numbers that define a law are its
**moments**: the mean and deviation, and for a matrix the correlation and connectance too.
"""

import dataclasses
import zlib
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._built import CheckedModule, rechecked
from .._checks import as_floats, as_scalar, check_bounds, check_key, is_traced
from .._errors import InputError, short_repr, unknown_name_error, warn
from .._keys import Key, parse_key
from .._precision import float_info
from .._types import Numbers, RandomKey, Scalar
from ._base import Model, check_model, declared_species, with_array_leaves
from ._parameters import ParameterEntry, find_parameter, run_checks, with_optional
from ._spatial import FieldModel, scheduled_entries
from ._wrapping import Wrapper

# With NaN for a mean, the model's own values are the means.
_DEFAULTS = {"mean": np.nan, "deviation": 0.0, "correlation": 0.0, "connectance": 1.0}
_BOUNDS: dict[str, dict[str, float]] = {
    "mean": {},
    "deviation": {"least": 0},
    "correlation": {"least": -1, "most": 1},
    "connectance": {"least": 0, "most": 1},
}
MOMENTS = tuple(_DEFAULTS)


class ParameterDistributions(eqx.Module):
    """The laws of the random parameters of a model."""

    moments: Mapping[str, Numbers]
    """All four moments of each parameter, by KEY, such as `alpha.mean`."""
    entries: tuple[ParameterEntry, ...] = eqx.field(static=True)
    """The parameters that are drawn."""
    positive: tuple[bool, ...] = eqx.field(static=True)
    """For each entry, whether the model refuses a negative value."""
    matrix: tuple[bool, ...] = eqx.field(static=True)
    """For each entry, whether it is a matrix."""

    def drawn(self, model: PyTree, key: PRNGKeyArray) -> PyTree:
        """Return `model` with its random parameters drawn."""
        for entry, positive in zip(self.entries, self.positive, strict=True):
            # A stream named after the parameter makes its draw the same whatever else is random.
            subkey = jax.random.fold_in(key, zlib.crc32(str(entry).encode()) >> 1)
            old = entry.array(model)
            mean, deviation, correlation, connectance = (
                self.moments[f"{entry}.{name}"] for name in MOMENTS
            )
            mean = jnp.where(jnp.isnan(mean), old, mean)
            if old.ndim == 2:
                matrix = _random_matrix(subkey, mean, deviation, correlation, connectance)
                new = jnp.where(np.eye(len(old)), old, matrix)
            else:
                new = mean + deviation * _standard_normals(subkey, mean, deviation, positive)
            model = entry.assign(model, new)
        return model

    def locate(self, model: PyTree, key: Key, values: Any) -> ParameterEntry | None:
        """Return the entry of the moment that a KEY names, having checked the `values` for it.

        Return None if the KEY names no moment, and so may be a parameter of the model itself.
        """
        for entry, positive in zip(self.entries, self.positive, strict=True):
            name = f"{entry}.{key[-1]}"
            if key[:-1] == entry.key and name in self.moments:
                values = as_floats(values, name)
                if values.ndim > 1:
                    raise InputError(f"Each case of {name} must be one number.")
                _check_moment(model, entry, key[-1], values)
                if positive:
                    _warn_if_truncated(model, entry, {**self.moments, name: values})
                return ParameterEntry(key, ("moments", name))
            if key[: len(entry.key)] == entry.key and not np.isnan(self.moments[f"{entry}.mean"]):
                raise InputError(f"{entry} is drawn at random. Vary {entry}.mean instead.")
        return None

    def by_name(self) -> dict[str, dict[str, Numbers]]:
        """Return the laws as `Random` takes them. A traced mean is kept, though it may be NaN."""
        laws = {}
        for entry, matrix in zip(self.entries, self.matrix, strict=True):
            names = MOMENTS if matrix else ("mean", "deviation")
            law = {name: self.moments[f"{entry}.{name}"] for name in names}
            if not is_traced(law["mean"]) and np.isnan(law["mean"]):
                del law["mean"]
            laws[str(entry)] = law
        return laws


def _standard_normals(key: PRNGKeyArray, mean: Array, deviation: Array, positive: bool) -> Array:
    """Draw standard normal numbers z. If `positive`, only those with mean + deviation × z > 0.

    The truncated distribution is sampled by inverting its distribution function.
    """
    if not positive:
        return jax.random.normal(key, mean.shape)
    # With no deviation nothing is cut off: the normal distribution function is 1 at 9.
    deviations_above_zero = jnp.where(deviation > 0, mean / (deviation + (deviation == 0)), 9)
    share_above_zero = jax.scipy.special.ndtr(deviations_above_zero)
    uniform = jax.random.uniform(key, mean.shape, minval=float_info().eps)
    return -jax.scipy.special.ndtri(share_above_zero * uniform)


def _random_matrix(
    key: PRNGKeyArray,
    mean: Float[Array, "species species"],
    deviation: Numbers,
    correlation: Numbers,
    connectance: Numbers,
) -> Float[Array, "species species"]:
    """Draw a normal matrix with correlated entries ij and ji, and set some such pairs to 0."""
    values_key, links_key = jax.random.split(key)
    # 32 bits are three times as quick to draw, and give the same matrix in either precision.
    normals = jax.random.normal(values_key, mean.shape, jnp.float32).astype(mean.dtype)
    # These weights of the symmetric and antisymmetric parts give each entry a variance of 1.
    symmetric, skew = jnp.sqrt(1 + correlation) / 2, jnp.sqrt(1 - correlation) / 2
    values = mean + deviation * ((symmetric + skew) * normals + (symmetric - skew) * normals.T)

    def sparse_values() -> Array:
        chances = jnp.triu(jax.random.uniform(links_key, mean.shape, jnp.float32), 1)
        return jnp.where(chances + chances.T < connectance, values, 0)

    if is_traced(connectance):
        return jax.lax.cond(connectance < 1, sparse_values, lambda: values)
    return sparse_values() if connectance < 1 else values


class Random(CheckedModule, metaclass=Wrapper):
    """A model with some parameters drawn from normal distributions, afresh for each run.

    `simulate` or `spread` with a `key`, `ensemble` and `sweep` take it as it is, and the last two
    can vary a KEY such as `"alpha.deviation"`. For any other verb, `draw` one model.

    A matrix keeps its diagonal. A number or a list that cannot be negative is drawn from the part
    of the distribution above 0. A `Spatial` or a `Scheduled` goes inside a `Random`, in whichever
    order they are written.

    Args:
        model: Any `Model`, `Spatial` or `NicheField`; or a `Random`, to add more laws to it.
        **laws: For each random parameter, by its name, a dict of numbers. `mean` is by default the
            model's own value, and the standard `deviation` is by default 0. A matrix may also have
            a `correlation` between the entries ij and ji, by default 0; and a `connectance`, the
            chance that a pair interacts at all, by default 1. A field's own parameters go by their
            KEYs: `**{"space.range": {...}}`.

    Examples:
        With a correlation of 1, the matrix is symmetric.

        >>> import jax
        >>> import lvjax as lv
        >>> lv.setup()
        >>> law = {"mean": 0.5, "deviation": 0.1, "correlation": 1}
        >>> pool = lv.Random(lv.Competition(alpha=0, species=3), alpha=law)
        >>> alpha = pool.draw(jax.random.key(0)).alpha
        >>> print(alpha.diagonal(), abs(alpha - alpha.T).max() < 1e-12)
        [1. 1. 1.] True
    """

    model: Any
    _laws: ParameterDistributions
    _rank: ClassVar[int] = 2
    _instead: ClassVar[str] = "It is random: take one model from it, with draw(jax.random.key(0))."

    def __init__(
        self, model: "Model | FieldModel | Random", /, **laws: Mapping[str, Scalar]
    ) -> None:
        if not laws:
            raise InputError('Random needs a law, such as alpha={"mean": 0.1, "deviation": 0.05}.')
        if isinstance(model, Random):
            twice = [name for name in model._laws.by_name() if name in laws]
            if twice:
                raise InputError(f"{twice[0]} is random already. Give it one law.")
            model, laws = model.model, model._laws.by_name() | laws
        model = with_array_leaves(model if isinstance(model, FieldModel) else check_model(model))
        moments, entries, positive = {}, [], []
        for name, law in laws.items():
            model = with_optional(model, parse_key(name))
            entry = find_parameter(model, parse_key(name))
            entries.append(entry)
            if entry.index:
                whole = ".".join(entry.key[: -len(entry.index)])
                raise InputError(f"A law is for a whole parameter, such as {whole}, not {name}.")
            if any(each.key[:1] == entry.key for each in scheduled_entries(model)):
                raise InputError(f"{name} follows a schedule, so it cannot be random too.")
            moments |= _moments_of(model, entry, name, law)
            positive.append(_refuses_negatives(model, entry))
            if positive[-1]:
                _warn_if_truncated(model, entry, moments)
        matrix = tuple(entry.array(model).ndim == 2 for entry in entries)
        self.model = model
        self._laws = ParameterDistributions(
            OrderedDict(moments), tuple(entries), tuple(positive), matrix
        )

    def _built_again(self) -> "Random":
        return self._around(self.model)

    def _around(self, model: Any) -> "Random":
        """Return another model with the same laws."""
        return Random(model, **self._laws.by_name())

    @property
    def species(self) -> tuple[str, ...] | None:
        """The names of the species, or None if the model has none."""
        return declared_species(self.model)

    @property
    def position(self) -> Float[np.ndarray, "..."]:
        """The centre of each cell, if the model is a field: see `Spatial.position`."""
        return self.model.position

    def draw(self, key: RandomKey) -> Any:
        """Draw one model or field: the one that `simulate` or `spread` runs with this key.

        Args:
            key: A JAX random key. That of run k of an ensemble is
                `jax.random.fold_in(jax.random.key(seed), k)`.

        Returns:
            A model of the class that was wrapped, with its random parameters set.
        """
        key = check_key(key)
        random = rechecked(self)
        # With a plain key, the normal numbers are constants of a family, and are drawn only once.
        with jax.ensure_compile_time_eval():
            model = random._laws.drawn(random.model, key)
        return jax.tree.map(
            lambda x: x if is_traced(x) or not eqx.is_array(x) else np.asarray(x), model
        )

    def _with(self, entry: ParameterEntry, value: Numbers) -> "Random":
        """Return a copy with the moment at `entry` set, unchecked."""
        return dataclasses.replace(entry, path=("_laws", *entry.path)).assign(self, value)


def split_random(model: Any) -> tuple[Any, ParameterDistributions | None]:
    """Return the model inside a `Random`, and its laws; or any other model, and None."""
    model = rechecked(model)
    return (model.model, model._laws) if isinstance(model, Random) else (model, None)


def _moments_of(
    model: PyTree, entry: ParameterEntry, name: str, law: Mapping[str, Scalar]
) -> dict[str, Numbers]:
    """Check the law that a user gave under `name`, and return all of its moments by KEY."""
    if not isinstance(law, Mapping):
        raise InputError(
            f'The law of {name} must be a dict such as {{"mean": 1, "deviation": 0.1}}, '
            f"but is {short_repr(law)}."
        )
    moments = {f"{entry}.{moment}": np.asarray(x) for moment, x in _DEFAULTS.items()}
    for moment, given in law.items():
        if moment not in MOMENTS:
            raise unknown_name_error(f"key in the law of {name}:", moment, MOMENTS)
        value = as_scalar(given, f"{name}.{moment}")
        _check_moment(model, entry, moment, value)
        moments[f"{entry}.{moment}"] = value
    return moments


def _check_moment(model: PyTree, entry: ParameterEntry, moment: str, values: Numbers) -> None:
    """Refuse a moment that this parameter cannot have, or `values` of it that are out of bounds."""
    shape = entry.array(model).shape
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
        raise InputError(f"{entry} cannot be random: it is no number, list or square matrix.")
    if moment in ("correlation", "connectance") and len(shape) < 2:
        raise InputError(f"{entry} is no matrix, so it has no {moment}. Give mean and deviation.")
    check_bounds(values, f"{entry}.{moment}", **_BOUNDS[moment])
    if moment == "mean":
        entry.check_each(model, values.reshape(-1))


def _refuses_negatives(model: PyTree, entry: ParameterEntry) -> bool:
    """Return whether the model's own checks refuse −1 for a parameter that is not a matrix."""
    # Ones stand in for traced numbers, which would pass any check.
    model = jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, model)
    try:
        run_checks(entry.holder(entry.assign(model, -1.0)))
    except ValueError:
        return entry.array(model).ndim < 2
    return False


def _warn_if_truncated(
    model: PyTree, entry: ParameterEntry, moments: Mapping[str, Numbers]
) -> None:
    """Warn if the cut at 0 removes enough of a distribution to change its moments."""
    mean, deviation = moments[f"{entry}.mean"], moments[f"{entry}.deviation"]
    own = entry.array(model)
    if is_traced((mean, deviation, own)):
        return
    if np.where(np.isnan(mean), own.min(), mean).min() < 3 * deviation.max():
        warn(
            f"{entry} cannot be negative, so its distribution is cut off at 0. With a mean under "
            "three deviations, that raises the mean of the draws, and narrows them."
        )
