"""The verb `dispersion`: which small waves grow on a uniform field."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ... import _limits
from ..._checks import array_namespace, as_vector, check_bounds, is_traced, per_species, to_numpy
from ..._errors import InputError, comma_list
from ..._types import Numbers, PerSpecies, Scalar, Vector
from ...compiling import quick_jit
from ...models import FieldModel, Spatial, UniformField, check_field_model, prepare
from .._equilibria import equilibria_of_model
from .._rates.growth_rate import GrowthRate, growth_rate_at
from .._rates.waves import Waves, uniform_form
from .._states.coordinates import coordinates_for, coordinates_with_free_totals

ONSETS = ("none", "uniform", "steady", "oscillatory")
# How many wavenumbers past 0 are listed by default; on a ring, the most along one axis.
_POINTS = 400


class Wave(NamedTuple):
    """A wave exp(growth t) cos(frequency t) cos(wavenumber x). Angles are in radians."""

    wavenumber: Float[Numbers, "*batch"]
    growth: Float[Numbers, "*batch"]
    frequency: Float[Numbers, "*batch"]


class Turing(NamedTuple):
    """Turing's conditions for two species, which are about diffusion alone: every range is 0.

    Attributes:
        stable: Whether the state is stable without space.
        activator: For each species, whether it promotes its own growth. One must.
        critical_ratio: How many times as fast as the activator the other must diffuse; ∞ if no
            ratio would do.
        met: Whether all three conditions hold, with the model's diffusion.
    """

    stable: Bool[Numbers, "*batch"]
    activator: Bool[Numbers, "*batch species"]
    critical_ratio: Float[Numbers, "*batch"]
    met: Bool[Numbers, "*batch"]


class Dispersion(eqx.Module):
    """The dispersion relation of one uniform state of a field: the result of `dispersion`.

    Wavenumbers are in radians per unit length. In a batch, each array has the batch's axes first.

    Attributes:
        abundance: The uniform state, of shape (species,).
        wavenumber: Where the eigenvalues are listed, of shape (wavenumbers,).
        eigenvalues: The complex growth rates of each wave, by falling real part. Their shape is
            (wavenumbers, species).
        fastest: The `wavenumber`, `growth` and angular `frequency` of the fastest of all waves, and
            not only of those listed. Its wavenumber is 0 if none beats a uniform perturbation.
        turing: For two species, Turing's conditions, as if every range were 0; otherwise None. It
            has `stable`, without space; `activator`, for each species; the `critical_ratio` by
            which the other must diffuse faster; and whether all are `met`.
        species: The names of the species.
        ring: Whether only the waves that fit the domain were counted.

    Examples:
        In the Fisher–KPP equation, a wave on the carrying capacity grows at −r − D k².

        >>> import lvjax as lv
        >>> lv.setup()
        >>> logistic = lv.Competition(alpha=0, species=["u"])
        >>> field = lv.Spatial(logistic, diffusion=1, length=16, spacing=0.5)
        >>> waves = lv.dispersion(field, [1], wavenumber=[0, 1, 2])
        >>> print(waves.growth.round(4), waves.onset)
        [-1. -2. -5.] none
    """

    abundance: Float[Numbers, "*batch species"]
    wavenumber: Float[Numbers, "*batch wavenumbers"]
    eigenvalues: Complex[Numbers, "*batch wavenumbers species"]
    fastest: Wave
    turing: Turing | None
    _onset: Int[Numbers, "*batch"]
    """An index into `ONSETS`."""
    species: tuple[str, ...] = eqx.field(static=True)
    ring: bool = eqx.field(static=True)

    @property
    def growth(self) -> Float[Numbers, "*batch wavenumbers"]:
        """The growth rate at each wavenumber: the largest real part, of shape (wavenumbers,)."""
        return self.eigenvalues[..., 0].real

    @property
    def onset(self) -> str | np.ndarray:
        """The kind of instability, as a string; for a batch, an array of them.

        It is `steady` or `oscillatory` if a wave grows fastest, `uniform` if a uniform perturbation
        does, and `none` if nothing grows.
        """
        return np.array(ONSETS, object)[np.asarray(self._onset)]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._onset):
            return f"Dispersion({len(self.species)} species, batch of shape {self._onset.shape})"
        state = comma_list(f"{n:.6g}" for n in self.abundance)
        return f"Dispersion(on the uniform state {state}, {describe_fastest_wave(self)})"


def describe_fastest_wave(found: Dispersion) -> str:
    """Return a clause on what grows fastest, such as "no wave grows"."""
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
    abundance: PerSpecies | None = None,
    *,
    wavenumber: Vector | None = None,
    ring: bool = False,
    at_time: Scalar | None = None,
) -> Dispersion:
    """Find how fast small waves grow on a uniform state of a field: its dispersion relation.

    A wave of wavenumber k grows by the eigenvalues of A + B K̃(k) − D k². A holds the slopes of
    dn/dt by the local densities, B those by the averaged ones, K̃ the Fourier transforms of the
    kernels, and D the diffusion. A pattern forms if some wave grows, by a Turing instability or by
    nonlocal interactions. It works under `jit`, `vmap` and `grad`.

    Args:
        model: A `Spatial` or a `NicheField`, whose rates do not depend on the position, and which
            is periodic or has reflecting walls.
        abundance: The state, of shape (species,): a row of `equilibria(model).abundance`. By
            default it is the one with the most species, among those that are stable without space,
            if any are.
        wavenumber: Where to list the eigenvalues, in radians per unit length, of shape
            (wavenumbers,). By default, from 0 to past the fastest wave; on a ring, those that fit.
        ring: Whether to count only the waves that fit the domain, with each kernel cut at half
            its length, or between walls at the whole. By default space is an endless line or plane.
        at_time: For a model that changes in time, when to hold it still. By default that is 0,
            with a warning.

    Returns:
        A `Dispersion`. Its `growth` has shape (wavenumbers,), its `fastest` is the fastest of all
        waves, and its `onset` says what kind of pattern that starts, if any.

    Examples:
        In the Fisher–KPP equation, a wave on the empty state grows at r − D k².

        >>> import lvjax as lv
        >>> lv.setup()
        >>> logistic = lv.Competition(alpha=0, species=["u"])
        >>> field = lv.Spatial(logistic, diffusion=1, length=16, spacing=0.5)
        >>> print(lv.dispersion(field, [0], wavenumber=[0, 0.5, 2]).growth.round(4))
        [ 1.    0.75 -3.  ]
    """
    space, ring = uniform_form(prepare(check_field_model(model)), ring)
    view = coordinates_with_free_totals(UniformField(space), None)
    rate, time = growth_rate_at(view.of(UniformField(space)), None, at_time)
    listed = None
    if wavenumber is not None:
        listed = check_bounds(as_vector(wavenumber, "wavenumber"), "wavenumber")
        size = len(listed) * len(space.species) ** 2
        _limits.check_limit(size, _limits.MAP_POINTS, "wavenumbers × species²")
    if abundance is None:
        n = _default_state(space, time)
    else:
        n = check_bounds(per_species(abundance, "abundance", len(space.species)), "abundance")
        check_bounds(n * ~space._signed, "abundance", least=0)
        _check_equilibrium(rate, time, view.inward(n))
    return to_numpy(_dispersion(space, ring, time, n, listed))


def _default_state(space: Spatial, time: Float[Numbers, ""]) -> Float[Numbers, " species"]:
    """Return the uniform state that a run is likeliest to meet.

    Stable states come first, then those that resist invasion, and then those with most species.
    """
    view = coordinates_for(space, None, None, at_time=time)
    kept = view.kept
    if kept:
        raise InputError(
            f"The model keeps {kept} constant, so it has a uniform state for each such total. "
            "Give abundance, as from equilibria(model, initial)."
        )
    found = equilibria_of_model(UniformField(space), at_time=time, view=view)
    xp = array_namespace(found)
    count = len(space.species)
    usable = xp.isfinite(found.eigenvalues).all(axis=1)
    if not is_traced(found) and not usable.any():
        raise InputError("No uniform state with finite growth rates was found. Give abundance.")
    present = ((found.abundance > 0) | space._signed).sum(axis=1)
    merit = present + (count + 1) * (2 * found.stable + ~found.invadable)
    return found.abundance[xp.argmax(xp.where(usable, merit, -1))]


def _check_equilibrium(
    rate: GrowthRate, time: Float[Numbers, ""], n: Float[Numbers, " species"]
) -> None:
    """Refuse abundances that are no equilibrium to about three digits, unless they are traced."""
    rates, slopes = rate.with_jacobian(time, n)
    if is_traced(rates):
        return
    allowed = 1e-3 * np.abs(np.nan_to_num(np.asarray(slopes) * n)).sum(axis=1) + 1e-12
    moving = ~np.isfinite(rates) | ((n > 0) & (np.abs(rates) > allowed))
    if moving.any():
        who = int(np.argmax(moving))
        fault = f"the growth rate of species {rate.species[who]} there is {rates[who]:.4g}"
        if rate.signed and rate.signed[who]:
            fault = f"{rate.species[who]} {'rises' if rates[who] > 0 else 'falls'} there"
        raise InputError(
            f"abundance is not a regular equilibrium: {fault}. "
            "Take one from lvjax.equilibria(model)."
        )


@quick_jit
def _dispersion(
    space: Spatial,
    ring: bool,
    time: Float[Numbers, ""],
    n: Float[Numbers, " species"],
    listed: Float[Numbers, " wavenumbers"] | None,
) -> Dispersion:
    """Return the dispersion relation at the wavenumbers `listed`, or at the default ones."""
    waves = Waves(space, ring, time, n, jnp.ones(len(n), bool))
    best = waves.fastest()
    if listed is None and ring:
        listed = waves.modes(_POINTS)
    elif listed is None:
        shortest_range = jnp.where(space.range > 0, space.range, jnp.inf).min()
        top = jnp.maximum(
            15 / shortest_range, jnp.where(best.lead > best.noise, 2 * best.wavenumber, 0)
        )
        top = jnp.minimum(jnp.where(top > 0, top, jnp.inf), waves.span()[1] / 2)
        listed = jax.lax.stop_gradient(top) * np.linspace(0, 1, _POINTS + 1)
    values = waves.eigenvalues(jnp.append(0, listed))
    uniform = Wave(jnp.zeros(()), values[0, 0].real, jnp.abs(values[0, 0].imag))
    wave = Wave(best.wavenumber, best.growth, best.frequency)
    wave = Wave(
        *(jnp.where(best.lead > best.noise, *pair) for pair in zip(wave, uniform, strict=True))
    )
    # In the order of `ONSETS`. The first that holds is the onset.
    cases = [~(wave.growth > best.noise), wave.wavenumber == 0, wave.frequency == 0, True]
    turing = _turing_conditions(space, time, n) if len(n) == 2 else None
    onset = jnp.argmax(jnp.array(cases))
    return Dispersion(n, jnp.asarray(listed), values[1:], wave, turing, onset, space.species, ring)


def _turing_conditions(
    space: Spatial, time: Float[Numbers, ""], n: Float[Numbers, " species"]
) -> Turing:
    """Test Turing's conditions on the Jacobian [[a, b], [c, d]] of a uniform state.

    With a the activator's own slope, the critical ratio is ((√det + √(det − a d)) / a)².
    """
    (a, b), (c, d) = jax.jacfwd(lambda n: UniformField(space).dndt(time, n))(n)
    determinant = a * d - b * c
    activator = jnp.stack([a, d]) > 0
    stable = (a + d < 0) & (determinant > 0)
    possible = stable & activator.any()
    activation = jnp.where(possible, jnp.maximum(a, d), 1)
    inhibition = jnp.minimum(a, d)
    squares = jnp.where(
        possible, jnp.stack([determinant, determinant - activation * inhibition]), 1
    )
    ratio = (jnp.sqrt(squares).sum() / activation) ** 2
    slow, fast = jnp.where(a > 0, space.diffusion, space.diffusion[::-1])
    met = possible & (fast > ratio * slow)
    return Turing(stable, activator, jnp.where(possible, ratio, jnp.inf), met)
