"""A model whose parameters are drawn at random."""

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

from .._built import CheckedModule, rechecked
from .._checks import as_floats, as_scalar, check_bounds, check_key, is_traced
from .._errors import InputError, short_repr, unknown_name_error, warn
from .._keys import Key, parse_key
from .._precision import float_info
from .._types import Numbers
from ._base import Model, check_model, declared_species, with_array_leaves
from ._parameters import ParameterEntry, find_parameter, recheck, with_optional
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
    """How some parameters of a model are drawn."""

    moments: Mapping[str, Numbers]
    """By KEY, such as `alpha.mean`."""
    entries: tuple[ParameterEntry, ...] = eqx.field(static=True)
    positive: tuple[bool, ...] = eqx.field(static=True)
    """For each entry, whether the model refuses a negative value."""
    matrix: tuple[bool, ...] = eqx.field(static=True)

    def drawn(self, model: Any, key: Array) -> Any:
        """Each parameter has a stream of its own, so it is the same whatever else is random."""
        for entry, positive in zip(self.entries, self.positive, strict=True):
            own = jax.random.fold_in(key, zlib.crc32(str(entry).encode()) >> 1)
            old = entry.array(model)
            mean, deviation, *others = (self.moments[f"{entry}.{name}"] for name in MOMENTS)
            mean = jnp.where(jnp.isnan(mean), old, mean)
            if old.ndim == 2:
                new = jnp.where(np.eye(len(old)), old, _matrix(own, mean, deviation, *others))
            else:
                new = mean + deviation * _normals(own, mean, deviation, positive)
            model = entry.assign(model, new)
        return model

    def locate(self, model: Any, key: Key, values: Any) -> ParameterEntry | None:
        """Where the swept values of a KEY go among the moments; None if it is the model's own."""
        for entry, positive in zip(self.entries, self.positive, strict=True):
            name = f"{entry}.{key[-1]}"
            if key[:-1] == entry.key and name in self.moments:
                if (values := as_floats(values, name)).ndim > 1:
                    raise InputError(f"Each case of {name} must be one number.")
                _check(model, entry, key[-1], values)
                if positive:
                    _check_cut(model, entry, {**self.moments, name: values})
                return ParameterEntry(key, ("moments", name))
            if key[: len(entry.key)] == entry.key and not np.isnan(self.moments[f"{entry}.mean"]):
                raise InputError(f"{entry} is drawn at random. Vary {entry}.mean instead.")
        return None

    def by_name(self) -> dict[str, dict[str, Numbers]]:
        """As `Random` takes them. A traced mean is kept, though it may stand for none."""
        laws = {}
        for entry, matrix in zip(self.entries, self.matrix, strict=True):
            law = {name: self.moments[f"{entry}.{name}"] for name in MOMENTS[: 4 if matrix else 2]}
            if not is_traced(law["mean"]) and np.isnan(law["mean"]):
                del law["mean"]
            laws[str(entry)] = law
        return laws


def _normals(key: Array, mean: Array, deviation: Array, positive: bool) -> Array:
    if not positive:
        return jax.random.normal(key, mean.shape)
    above = jax.scipy.special.ndtr(
        jnp.where(deviation > 0, mean / (deviation + (deviation == 0)), 9)
    )
    uniform = jax.random.uniform(key, mean.shape, minval=float_info().eps)
    return -jax.scipy.special.ndtri(above * uniform)


def _matrix(key: Array, mean: Array, deviation: Any, correlation: Any, connectance: Any) -> Array:
    first, second = jax.random.split(key)
    # 32 bits are three times as quick to draw, and give the same matrix in either precision.
    normals = jax.random.normal(first, mean.shape, jnp.float32).astype(mean.dtype)
    alike, opposed = jnp.sqrt(1 + correlation) / 2, jnp.sqrt(1 - correlation) / 2
    values = mean + deviation * ((alike + opposed) * normals + (alike - opposed) * normals.T)

    def linked() -> Array:
        chances = jnp.triu(jax.random.uniform(second, mean.shape, jnp.float32), 1)
        return jnp.where(chances + chances.T < connectance, values, 0)

    if is_traced(connectance):
        return jax.lax.cond(connectance < 1, linked, lambda: values)
    return linked() if connectance < 1 else values


class Random(CheckedModule, metaclass=Wrapper):
    """A model with some parameters drawn from normal distributions, afresh for each run.

        lv.Random(lv.Competition(alpha=0, species=200), alpha={"mean": 0.02, "deviation": 0.07})

    Each law has a `deviation` and a `mean`, which by default is the model's own value. A matrix
    keeps its diagonal. It may also have a `correlation` between the entries ij and ji, and a
    `connectance`: the chance that a pair interacts at all. A parameter that cannot be negative is
    drawn from the part of the distribution above 0.

    The model may be a field, whose own parameters go by their KEYs: `**{"space.range": {...}}`.
    A `Spatial` or a `Scheduled` goes inside a `Random`, in whichever order they are written.

    `simulate` or `spread`, `ensemble` and `sweep` take it as it is, and can sweep a KEY such as
    `"alpha.deviation"`. For any other verb, `draw` one model.
    """

    model: Any
    _laws: ParameterDistributions
    _rank: ClassVar[int] = 2
    _instead: ClassVar[str] = "It is random: take one model from it, with draw(jax.random.key(0))."

    def __init__(self, model: "Model | FieldModel | Random", /, **laws: Mapping[str, Any]) -> None:
        if not laws:
            raise InputError('Random needs a law, such as alpha={"mean": 0.1, "deviation": 0.05}.')
        if isinstance(model, Random):
            if twice := [name for name in model._laws.by_name() if name in laws]:
                raise InputError(f"{twice[0]} is random already. Give it one law.")
            model, laws = model.model, model._laws.by_name() | laws
        model = with_array_leaves(model if isinstance(model, FieldModel) else check_model(model))
        moments, entries, positive = {}, [], []
        for name, law in laws.items():
            model = with_optional(model, parse_key(name))
            entries.append(entry := find_parameter(model, parse_key(name)))
            if entry.index:
                whole = ".".join(entry.key[: -len(entry.index)])
                raise InputError(f"A law is for a whole parameter, such as {whole}, not {name}.")
            if any(each.key[:1] == entry.key for each in scheduled_entries(model)):
                raise InputError(f"{name} follows a schedule, so it cannot be random too.")
            if not isinstance(law, Mapping):
                raise InputError(
                    f'The law of {name} must be a dict such as {{"mean": 1, "deviation": 0.1}}, '
                    f"but is {short_repr(law)}."
                )
            moments |= {f"{entry}.{moment}": np.asarray(x) for moment, x in _DEFAULTS.items()}
            for moment, value in law.items():
                if moment not in MOMENTS:
                    raise unknown_name_error(f"key in the law of {name}:", moment, MOMENTS)
                moments[f"{entry}.{moment}"] = value = as_scalar(value, f"{name}.{moment}")
                _check(model, entry, moment, value)
            positive.append(_refuses_negatives(model, entry))
            if positive[-1]:
                _check_cut(model, entry, moments)
        matrix = tuple(entry.array(model).ndim == 2 for entry in entries)
        self.model = model
        self._laws = ParameterDistributions(
            OrderedDict(moments), tuple(entries), tuple(positive), matrix
        )

    def _built_again(self) -> "Random":
        return self._around(self.model)

    def _around(self, model: Any) -> "Random":
        """The same laws, for another model."""
        return Random(model, **self._laws.by_name())

    @property
    def species(self) -> tuple[str, ...] | None:
        """Their names, if the model has any."""
        return declared_species(self.model)

    @property
    def position(self) -> np.ndarray:
        """Of a field, the centre of each cell."""
        return self.model.position

    def draw(self, key: Array) -> Any:
        """One model or field. It is the one that `simulate` or `spread` runs with this key; and for
        run k of an ensemble the key is `jax.random.fold_in(jax.random.key(seed), k)`."""
        key, random = check_key(key), rechecked(self)
        # With a plain key, the normal numbers are constants of a family, and are drawn only once.
        with jax.ensure_compile_time_eval():
            model = random._laws.drawn(random.model, key)
        return jax.tree.map(
            lambda x: x if is_traced(x) or not eqx.is_array(x) else np.asarray(x), model
        )

    def _with(self, entry: ParameterEntry, value: Any) -> "Random":
        """With one of the moments set, unchecked."""
        return dataclasses.replace(entry, path=("_laws", *entry.path)).assign(self, value)


def split_random(model: Any) -> tuple[Any, ParameterDistributions | None]:
    """The model inside a `Random`, and its laws; or any other model, and None."""
    model = rechecked(model)
    return (model.model, model._laws) if isinstance(model, Random) else (model, None)


def _check(model: Any, entry: ParameterEntry, moment: str, values: Numbers) -> None:
    shape = entry.array(model).shape
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
        raise InputError(f"{entry} cannot be random: it is no number, list or square matrix.")
    if moment in ("correlation", "connectance") and len(shape) < 2:
        raise InputError(f"{entry} is no matrix, so it has no {moment}. Give mean and deviation.")
    check_bounds(values, f"{entry}.{moment}", **_BOUNDS[moment])
    if moment == "mean":
        entry.check_each(model, values.reshape(-1))


def _refuses_negatives(model: Any, entry: ParameterEntry) -> bool:
    """Ones stand in for traced numbers, which would pass any check."""
    model = jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, model)
    try:
        recheck(entry.holder(entry.assign(model, -1.0)))
    except ValueError:
        return entry.array(model).ndim < 2
    return False


def _check_cut(model: Any, entry: ParameterEntry, moments: Mapping[str, Numbers]) -> None:
    mean, deviation = moments[f"{entry}.mean"], moments[f"{entry}.deviation"]
    if is_traced((mean, deviation, own := entry.array(model))):
        return
    if np.where(np.isnan(mean), own.min(), mean).min() < 3 * deviation.max():
        warn(
            f"{entry} cannot be negative, so its distribution is cut off at 0. With a mean under "
            "three deviations, that raises the mean of the draws, and narrows them."
        )
