"""The verb `dispersion`: which small waves grow on a uniform field."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ..._checks import array_namespace, as_vector, check_bounds, is_traced, per_species, to_numpy
from ..._errors import InputError, comma_list
from ..._types import Numbers
from ...compiling import quick_jit
from ...models import FieldModel, Spatial, UniformField, check_field_model, prepare
from .._equilibria import equilibria_of_model
from .._rates.growth_rate import GrowthRate, growth_rate_at
from .._rates.waves import Waves, uniform_form
from .._states.coordinates import coordinates_for, coordinates_with_free_totals

ONSETS = ("none", "uniform", "steady", "oscillatory")
_POINTS = 400


class Wave(NamedTuple):
    """A wave exp(growth t) cos(frequency t) cos(wavenumber x). Angles are in radians."""

    wavenumber: Numbers
    growth: Numbers
    frequency: Numbers


class Turing(NamedTuple):
    """Turing's conditions for two species, which are about diffusion alone: every range is 0."""

    stable: Numbers
    """Whether the state is stable without space."""
    activator: Numbers
    """For each species, whether it promotes its own growth. One must."""
    critical_ratio: Numbers
    """How many times as fast as the activator the other must diffuse; inf if none would do."""
    met: Numbers
    """Whether all three hold, with the model's diffusion."""


class Dispersion(eqx.Module):
    """How small waves fare on one uniform state."""

    abundance: Numbers
    """That state."""
    wavenumber: Numbers
    eigenvalues: Numbers
    """By wavenumber, and then by falling real part."""
    fastest: Wave
    """Of all waves, not only those listed. Its wavenumber is 0 if none beats a uniform push."""
    turing: Turing | None
    """For two species."""
    _onset: Numbers
    species: tuple[str, ...] = eqx.field(static=True)
    ring: bool = eqx.field(static=True)

    @property
    def growth(self) -> Numbers:
        """The growth rate at each wavenumber: the largest real part."""
        return self.eigenvalues[..., 0].real

    @property
    def onset(self) -> str | np.ndarray:
        """`"steady"` or `"oscillatory"` if a wave grows fastest; else `"uniform"` or `"none"`."""
        return np.array(ONSETS, object)[np.asarray(self._onset)]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._onset):
            return f"Dispersion({len(self.species)} species, batch of shape {self._onset.shape})"
        state = comma_list(f"{n:.6g}" for n in self.abundance)
        return f"Dispersion(on the uniform state {state}, {in_words(self)})"


def in_words(found: Dispersion) -> str:
    """What grows."""
    wavenumber, growth, frequency = map(float, found.fastest)
    if found.onset == "none":
        return "no wave grows"
    if found.onset == "uniform":
        return f"a uniform push grows fastest, at rate {growth:.4g}"
    cycle = f", with period {2 * np.pi / frequency:.4g}" if frequency else ""
    return (
        f"{'an' if frequency else 'a'} {found.onset} wave of length {2 * np.pi / wavenumber:.6g} "
        f"(wavenumber {wavenumber:.6g}) grows fastest, at rate {growth:.4g}{cycle}"
    )


def dispersion(
    model: FieldModel,
    abundance: Any = None,
    *,
    wavenumber: Any = None,
    ring: bool = False,
    at_time: Any = None,
) -> Dispersion:
    """The growth rates of small waves on a uniform state, and the fastest of them.

    Works under `jit`, `vmap` and `grad`.

    Args:
        model: A `Spatial` or a `NicheField`.
        abundance: The state: one of `equilibria(model).abundance`. By default it is the one with
            the most species, among those that are stable without space, if any are.
        wavenumber: Where to list the eigenvalues. By default, from 0 to past the fastest wave.
        ring: Whether to count only the waves that fit the domain, with each kernel cut at half
            its length, or between walls at the whole. By default space is an endless line or plane.
        at_time: For a model that changes in time, when to hold it still.
    """
    space, ring = uniform_form(prepare(check_field_model(model)), ring)
    view = coordinates_with_free_totals(UniformField(space), None)
    rate, time = growth_rate_at(view.of(UniformField(space)), None, at_time)
    if wavenumber is not None:
        wavenumber = check_bounds(as_vector(wavenumber, "wavenumber"), "wavenumber")
        size = len(wavenumber) * len(space.species) ** 2
        _limits.check_limit(size, _limits.MAP_POINTS, "wavenumbers × species²")
    if abundance is None:
        n = _likeliest_state(space, time)
    else:
        n = check_bounds(per_species(abundance, "abundance", len(space.species)), "abundance")
        check_bounds(n * ~space._signed, "abundance", least=0)
        _check_rest(rate, time, view.inward(n))
    return to_numpy(_dispersion(space, ring, time, n, wavenumber))


def _likeliest_state(space: Spatial, time: Numbers) -> Numbers:
    if kept := (view := coordinates_for(space, None, None, at_time=time)).kept:
        raise InputError(
            f"The model keeps {kept} constant, so it has a uniform state for each such total. "
            "Give abundance, as from equilibria(model, initial)."
        )
    found = equilibria_of_model(UniformField(space), at_time=time, view=view)
    xp, count = array_namespace(found), len(space.species)
    usable = xp.isfinite(found.eigenvalues).all(axis=1)
    if not is_traced(found) and not usable.any():
        raise InputError("No uniform state with finite growth rates was found. Give abundance.")
    present = ((found.abundance > 0) | space._signed).sum(axis=1)
    merit = present + (count + 1) * (2 * found.stable + ~found.invadable)
    return found.abundance[xp.argmax(xp.where(usable, merit, -1))]


def _check_rest(rate: GrowthRate, time: Numbers, n: Numbers) -> None:
    rates, slopes = rate.with_jacobian(time, n)
    if is_traced(rates):
        return
    allowed = 1e-3 * np.abs(np.nan_to_num(np.asarray(slopes) * n)).sum(axis=1) + 1e-12
    if (moving := ~np.isfinite(rates) | ((n > 0) & (np.abs(rates) > allowed))).any():
        who = int(np.argmax(moving))
        fault = f"the growth rate of species {rate.species[who]} there is {rates[who]:.4g}"
        if rate.signed and rate.signed[who]:
            fault = f"{rate.species[who]} {'rises' if rates[who] > 0 else 'falls'} there"
        raise InputError(
            f"abundance is not a regular equilibrium: {fault}. "
            "Take one from lvjax.equilibria(model)."
        )


@quick_jit
def _dispersion(space: Spatial, ring: bool, time: Array, n: Array, listed: Any) -> Dispersion:
    waves = Waves(space, ring, time, n, jnp.ones(len(n), bool))
    best = waves.fastest()
    if listed is None and ring:
        listed = waves.modes(_POINTS)
    elif listed is None:
        reach = jnp.where(space.range > 0, space.range, jnp.inf).min()
        top = jnp.maximum(15 / reach, jnp.where(best.lead > best.noise, 2 * best.wavenumber, 0))
        top = jnp.minimum(jnp.where(top > 0, top, jnp.inf), waves.span()[1] / 2)
        listed = jax.lax.stop_gradient(top) * np.linspace(0, 1, _POINTS + 1)
    values = waves.eigenvalues(jnp.append(0, listed))
    push = Wave(jnp.zeros(()), values[0, 0].real, jnp.abs(values[0, 0].imag))
    wave = Wave(best.wavenumber, best.growth, best.frequency)
    wave = Wave(
        *(jnp.where(best.lead > best.noise, *pair) for pair in zip(wave, push, strict=True))
    )
    cases = [~(wave.growth > best.noise), wave.wavenumber == 0, wave.frequency == 0, True]
    turing = _turing(space, time, n) if len(n) == 2 else None
    onset = jnp.argmax(jnp.array(cases))
    return Dispersion(n, jnp.asarray(listed), values[1:], wave, turing, onset, space.species, ring)


def _turing(space: Spatial, time: Array, n: Array) -> Turing:
    (a, b), (c, d) = jax.jacfwd(lambda n: UniformField(space).dndt(time, n))(n)
    determinant, activator = a * d - b * c, jnp.stack([a, d]) > 0
    stable = (a + d < 0) & (determinant > 0)
    possible = stable & activator.any()
    own, other = jnp.where(possible, jnp.maximum(a, d), 1), jnp.minimum(a, d)
    squares = jnp.where(possible, jnp.stack([determinant, determinant - own * other]), 1)
    ratio = (jnp.sqrt(squares).sum() / own) ** 2
    slow, fast = jnp.where(a > 0, space.diffusion, space.diffusion[::-1])
    met = possible & (fast > ratio * slow)
    return Turing(stable, activator, jnp.where(possible, ratio, jnp.inf), met)
