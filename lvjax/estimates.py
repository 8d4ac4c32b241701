"""What theory expects of a niche model, without simulating it.

The estimates treat the niche axis as an endless line. With `ring=True`, the kernel is cut at
distance ½ instead, as it is in `assemble`. They need a growth rate r that is the same everywhere.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._built import mark_checked
from ._checks import as_scalar, check_bounds
from ._errors import InputError
from .models import Niche, NicheField, prepare, with_field
from .solving import bisect, differentiable_event_time, digits, stop_gradients
from .stability import Dispersion, dispersion

__all__ = [
    "closest_spacing",
    "even_abundance",
    "fastest_wavenumber",
    "richness_bound",
    "uniform_density",
    "wave_growth",
]

_NEIGHBOURS = 8192
_MODES = 512


def _growth(model: Niche) -> Any:
    if callable(model.growth):
        raise InputError("This estimate needs a growth rate that is one number for the whole axis.")
    return check_bounds(model.growth, "For this estimate, growth", above=0)


def _length(model: Niche, ring: bool) -> float | None:
    _growth(model)
    if ring and model._closed:
        raise InputError("This axis is closed, so it has no ring. Leave ring out.")
    if model.dimensions > 1:
        raise InputError(f"This estimate is for one dimension, not {model.dimensions}.")
    if not ring and not hasattr(model.kernel, "range"):
        raise InputError(
            "This kernel has no range, so it has no estimate on a line. Set ring=True."
        )
    return 1.0 if ring else None


def richness_bound(model: Niche, *, ring: bool = False) -> Array:
    """How many species fit if each is at the threshold: r / (a n_T ∫g), in any dimension.

    For the exponential kernel and r = n_T = 1, that is 1 / (2aR).
    """
    length = _length(model, ring) if ring or model.dimensions == 1 else None
    kernel = model.kernel
    area = kernel.integral(length=length, dimensions=model.dimensions) - kernel.self_limitation
    return _growth(model) / (model.strength * model.extinction_threshold * area)


def even_abundance(model: Niche, spacing: Any, *, ring: bool = False) -> Array:
    """The abundance at which evenly spaced species rest.

    For the exponential kernel it is r tanh(spacing / 2R) / a.
    """
    _length(model, ring)
    spacing = check_bounds(as_scalar(spacing, "spacing"), "spacing", above=0)
    apart = spacing * jnp.arange(1, _NEIGHBOURS + 1)
    # The species straight across a ring is one neighbour, not one on each side.
    sides = jnp.where(jnp.isclose(apart, 0.5, 1e-6), 1, 2 * (apart < 0.5)) if ring else 2
    felt = model.kernel(0.0) + model.kernel.self_limitation + jnp.sum(sides * model.kernel(apart))
    # So many neighbours may not reach the kernel's end. The rest are as good as a continuum.
    whole, reach = _length(model, ring), (2 * _NEIGHBOURS + 1) * spacing
    short = reach < jnp.minimum(2 * model.kernel._extent()[1], whole or jnp.inf)
    rest = model.kernel.integral(length=whole) - model.kernel.integral(length=reach)
    return _growth(model) / (model.strength * (felt + jnp.where(short, rest / spacing, 0)))


def closest_spacing(model: Niche, *, ring: bool = False) -> Array:
    """The least even spacing that keeps every species above the threshold.

    It is NaN if not even a lone species would stay above it.
    """
    return _closest_spacing(prepare(model), ring)


@eqx.filter_jit
def _closest_spacing(model: Niche, ring: bool) -> Array:
    def margin(model: Niche, spacing: Array) -> Array:
        return even_abundance(model, spacing, ring=ring) - model.extinction_threshold

    def fits(log_ratio: Array) -> Array:
        return margin(fixed, stop_gradients(scale) * jnp.exp(log_ratio)) >= 0

    scale, fixed = jnp.asarray(getattr(model.kernel, "range", 1.0)), stop_gradients(model)
    least, most = jnp.log(jnp.array([1e-9, 1e6]))
    spacing = stop_gradients(scale) * jnp.exp(bisect(fits, least, most, 60).high)
    # Where the margin jumps, a neighbour is passing the kernel's edge, or the far side of the ring.
    level, slope = jax.jvp(lambda x: margin(fixed, x), (spacing,), (spacing,))
    crosses = (slope > 0) & (level <= digits(0.6) * slope)
    across = ring & jnp.isclose(0.5 / spacing, jnp.round(0.5 / spacing), 1e-5)
    at_a_jump = jnp.where(across, spacing, spacing * (scale / stop_gradients(scale)))
    root = differentiable_event_time(lambda x: margin(model, x), spacing, crosses)
    spacing = jnp.where(crosses, root, at_a_jump)
    # As the threshold vanishes, the sum over the neighbours becomes an integral.
    own, crowding = model.kernel.self_limitation, model.strength * model.extinction_threshold
    area = model.kernel.integral(length=_length(model, ring)) - own
    dense = area * crowding / (_growth(model) - own * jnp.where(crowding == 0, crowding, 0))
    spacing = jnp.where(model.extinction_threshold > 0, spacing, dense)
    return jnp.where(fits(most), spacing, jnp.nan)


def uniform_density(model: Niche, *, supply: Any = 0.0, ring: bool = False) -> Array:
    """The continuum's uniform state, φ₀ = (r + √(r² + 4sâ)) / 2â, with â = a ∫g.

    The `supply` s is the rate of immigration times an immigrant's size.
    """
    supply = check_bounds(as_scalar(supply, "supply"), "supply", least=0)
    crowding = model.strength * model.kernel.integral(length=_length(model, ring))
    growth = _growth(model)
    return (growth + jnp.sqrt(growth**2 + 4 * supply * crowding)) / (2 * crowding)


def wave_growth(
    model: Niche, wavenumber: Any, *, supply: Any = 0.0, diffusion: Any = 0.0, ring: bool = False
) -> Array:
    """How fast a small wave grows on the uniform state: r − φ₀ a (∫g + g̃(k)) − D k².

    That is the `dispersion` of the model's continuum.
    """
    k = jnp.asarray(wavenumber, float)
    return jnp.reshape(_waves(model, k.ravel(), supply, diffusion, ring).growth, k.shape)


def fastest_wavenumber(model: Niche, *, ring: bool = False) -> Array:
    """k_L, where the kernel's transform is lowest. Clusters are expected 2π / k_L apart.

    It is NaN if the transform is nowhere negative: then no wave grows. On a ring it is one of
    2π, 4π, …, 512 × 2π.
    """
    waves = _waves(model, jnp.zeros(1), 0.0, 0.0, ring)
    return jnp.where(waves._onset > 0, waves.fastest.wavenumber, jnp.nan)


def _waves(model: Niche, wavenumber: Array, supply: Any, diffusion: Any, ring: bool) -> Dispersion:
    density = uniform_density(model, supply=supply, ring=ring)
    rates = {"supply": supply, "diffusion": diffusion, "growth": model.growth}
    field = NicheField(strength=model.strength, cells=2 * _MODES, **rates)
    # A field refuses a range of over half its ring, which a niche model may have.
    field = mark_checked(with_field(field, ("kernel",), model.kernel))
    return dispersion(field, density, wavenumber=wavenumber, ring=ring)
