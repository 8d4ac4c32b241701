"""What analysis asks of a model, or of a family of them: its growth rate, and nothing else."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.errors
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers, require, scalar
from .._errors import InputError, brief, warn
from .._precision import is_double, precision
from ..compiling import Program, trace
from ..models import FieldModel, Mixed, Model, check_model, names_of, with_array_leaves
from ..solving import digits, scattered, value_and_jacobian
from ._waves import Fastest, Waves, uniform_form

Species = int | Sequence[str] | None
_PROBES = 4


class _Traced(eqx.Module):
    constants: list[Numbers]
    program: Program = eqx.field(static=True)


class Rate(eqx.Module):
    """The growth rates at abundances `n`, as a function of `p`: the time, or the parameters."""

    constants: list[Numbers]
    program: Program = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    linear: bool = eqx.field(static=True)
    supplied: bool = eqx.field(static=True, default=False)
    """Whether some species may have an inflow, which makes its rate infinite while it is absent."""
    waves: _Traced | None = None
    """For a family of fields."""

    def __call__(self, p: Array, n: Array) -> Array:
        rate = self.program(self.constants, p, n)
        if self.linear:
            return rate
        # The slope of n ** 0.5 at 0 is infinite, and would turn the other slopes into NaN.
        beside = self.program(self.constants, p, jnp.where(n == 0, n + precision().tiny ** 0.4, n))
        change = jnp.where(jnp.isfinite(beside), beside - jax.lax.stop_gradient(beside), 0)
        return jax.lax.stop_gradient(rate) + change

    def with_jacobian(self, p: Numbers, n: Numbers) -> tuple[Array, Array]:
        """The rates, and their derivatives by the abundances."""
        return value_and_jacobian(lambda n: self(p, n), n)

    def fastest_wave(self, p: Array, n: Array, present: Array) -> Fastest:
        """Among the species present, in a family of fields."""
        assert self.waves is not None
        return Fastest(*self.waves.program(self.waves.constants, p, n, present.astype(n.dtype)))

    def admits(self, p: Array, present: Array) -> Array:
        """Whether the other species can stay absent."""
        if not self.supplied:
            return jnp.bool_(True)
        return (present | (self.program(self.constants, p, 1.0 * present) != jnp.inf)).all()

    def rounding(self, p: Array, n: Array) -> Array:
        """How near to 0 each rate counts as 0, in its own units.

        That is how far it moves when every number that goes into it changes in its last digits.
        """
        inputs, rebuild = jax.tree.flatten(jax.lax.stop_gradient((self.constants, p, n)))
        rng = np.random.default_rng(0)

        def shaken(value: Array, probe: Array) -> Array:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return value
            phase = 1e3 * rng.random() + 2.399 * jnp.arange(value.size).reshape(value.shape)
            return value * (1 + digits(0.8) * jnp.sin(phase * probe)).astype(value.dtype)

        def rates(probe: Array) -> Array:
            constants, *arguments = rebuild.unflatten([shaken(each, probe) for each in inputs])
            return self.program(constants, *arguments)

        moved = jax.vmap(rates)(jnp.arange(_PROBES + 1.0))
        return jnp.nan_to_num(jnp.abs(moved[1:] - moved[0]), posinf=0).max(axis=0)

    def scales(self, p: Array) -> tuple[Array, Array]:
        """For each species, the least and the greatest abundance at which it starts to be felt."""
        grid, count = abundance_grid(), len(self.species)
        empty = jnp.zeros(count)
        base = self(p, empty)
        usable = jnp.isfinite(base) & (jnp.abs(base) > self.rounding(p, empty))

        def felt(unit: Array) -> Array:
            rates = jax.vmap(lambda size: self(p, size * unit))(grid)
            changed = usable & (jnp.abs(rates - base) > 0.5 * jnp.abs(base))
            changed |= jnp.sign(rates) * jnp.sign(rates[0]) < 0
            found = changed.any(axis=0) & ~changed[0]
            return jnp.where(found, grid[jnp.argmax(changed, axis=0)], jnp.nan)

        sizes = jax.lax.stop_gradient(jax.lax.map(felt, jnp.eye(count)))
        ends = jnp.nanmin(sizes, axis=1), jnp.nanmax(sizes, axis=1)
        low, high = (jnp.nan_to_num(end, nan=1.0) for end in ends)
        return low, high

    def guarded(self, differentiable: Array) -> "Rate":
        """The same, passing no gradient unless `differentiable`. Not even a NaN gets through."""
        return jax.tree.map(
            lambda leaf: jnp.where(differentiable, leaf, jax.lax.stop_gradient(leaf)), self
        )


def abundance_grid() -> Array:
    """Abundances over all the sizes that a model might use, four to a decade."""
    decades = 30 if is_double() else 15
    return 10 ** jnp.asarray(np.linspace(-decades, decades, 8 * decades + 1) + scattered(1) / 8)


def well_mixed(model: Any, ring: bool = False) -> Model:
    """A model itself, or that of a field's uniform states."""
    if isinstance(model, FieldModel):
        return Mixed(uniform_form(model, ring)[0])
    if ring:
        raise InputError("ring is for fields, but this model is not in space.")
    return with_array_leaves(check_model(model))


def rate_in_time(model: Model, species: Species) -> Rate:
    """A model's rate, with p the time."""
    model = with_array_leaves(check_model(model))
    rate = _traced(lambda t, n: model.f(t, n), (), names_of(model, species))
    supplied = isinstance(model, Mixed) and model.space.supply is not None
    return dataclasses.replace(rate, supplied=supplied)


def rate_at(model: Model, species: Species, time: Any) -> tuple[Rate, Numbers]:
    """A model's rate, and the time at which to hold it still."""
    rate = rate_in_time(model, species)
    if time is None and rate.program.degree(0):
        warn("The model changes in time, and is taken as it is at t = 0. Give at_time to choose.")
    return rate, require(scalar(0.0 if time is None else time, "at_time"), "at_time")


def rate_of_family(
    family: Callable[..., Any], example: Sequence[Any], species: Species, ring: bool = False
) -> Rate:
    """A family's rate, with p the list of its arguments. It must accept those of `example`."""
    if isinstance(family, Model | FieldModel) or not callable(family):
        raise InputError(
            "Give a function from numbers to a model, such as "
            f"lambda k: lv.Competition(capacity=[k, 80], alpha=0.5), not {brief(family)}."
        )
    member = family(*example)
    sample = rate_in_time(well_mixed(member, ring), species)
    names, shape = sample.species, (len(example),)
    if sample.program.degree(0):
        warn("The model changes in time, and is taken as it is at t = 0.")

    def fastest(p: Array, n: Array, present: Array) -> Array:
        waves = Waves(*uniform_form(family(*p), ring), jnp.zeros(()), n, present > 0)
        return jnp.stack(waves.fastest())

    try:
        rate = _traced(lambda p, n: well_mixed(family(*p), ring).f(jnp.zeros(()), n), shape, names)
        if not isinstance(member, FieldModel):
            return rate
        program, constants = trace(fastest, shape, (len(names),), (len(names),))
        waves = _Traced(constants, program)
        return dataclasses.replace(rate, supplied=sample.supplied, waves=waves)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The search differentiates the function that makes the model, so write it with "
            "jax.numpy: jnp.exp for math.exp or np.exp, and jnp.where for if."
        ) from error


def _traced(rate: Callable[..., Any], shape: tuple[int, ...], species: tuple[str, ...]) -> Rate:
    program, constants = trace(lambda p, n: jnp.asarray(rate(p, n), float), shape, (len(species),))
    return Rate(constants, program, species, program.degree(1) <= 1)
