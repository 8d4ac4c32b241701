"""What theory expects of a niche model, without simulating it.

The estimates treat the niche axis as an endless line. With `ring=True`, the kernel is cut at
distance ½ instead, as it is in `assemble`. They need a growth rate r that is the same everywhere.

The symbols are those of `Niche`: g is the kernel and R its range, a is the strength of competition,
and n_T is the extinction threshold.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ._built import mark_checked
from ._checks import as_scalar, check_bounds
from ._errors import InputError
from ._precision import Tolerance
from ._types import Numbers, Scalar, Values
from .models import Niche, NicheField, check_niche, prepare, with_field
from .solving import bisect, differentiable_event_time, stop_gradients
from .stability import Dispersion, dispersion

__all__ = [
    "closest_spacing",
    "even_abundance",
    "fastest_wavenumber",
    "richness_bound",
    "uniform_density",
    "wave_growth",
]

# So many neighbours on each side are summed one by one. Those beyond count as a continuum.
_NEIGHBOURS = 8192
# The waves on a ring that are searched for the fastest.
_MODES = 512
# A bisection has found a root, and not a jump, if Newton's step from there is no more than this
# share of the spacing. It is 4e-10.
_ROOT_TOLERANCE = Tolerance(0.6)


def _uniform_growth(model: Niche) -> Numbers:
    """Return r, or refuse a model whose growth rate is not one positive number."""
    if callable(model.growth):
        raise InputError("This estimate needs a growth rate that is one number for the whole axis.")
    return check_bounds(model.growth, "For this estimate, growth", above=0)


def _axis_length(model: Niche, ring: bool) -> float | None:
    """Return 1 for a ring, or None for an endless line. Refuse a model with no such estimate."""
    _uniform_growth(check_niche(model, "This estimate"))
    if ring and model._closed:
        raise InputError("This axis is closed, so it has no ring. Leave ring out.")
    if model.dimensions > 1:
        raise InputError(f"This estimate is for one dimension, not {model.dimensions}.")
    if not ring and not hasattr(model.kernel, "range"):
        raise InputError(
            "This kernel has no range, so it has no estimate on a line. Set ring=True."
        )
    return 1.0 if ring else None


def richness_bound(model: Niche, *, ring: bool = False) -> Float[Numbers, ""]:
    """Estimate how many species fit on the niche axis if each is at the extinction threshold.

    It is r / (a n_T ∫g), without the kernel's self-limitation. For the exponential kernel on a line
    and r = n_T = 1, that is 1 / (2aR).

    Args:
        model: A `Niche` with one growth rate, in any number of dimensions.
        ring: Whether to cut the kernel at distance ½, as `assemble` does on its ring. By default
            the axis is an endless line. A ring needs one dimension.

    Returns:
        The number of species, which is not rounded.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.Exponential(0.1), strength=0.1)
        >>> print(lv.estimates.richness_bound(model).round(2))
        50.0
    """
    check_niche(model, "This estimate")
    length = _axis_length(model, ring) if ring or model.dimensions == 1 else None
    kernel = model.kernel
    area = kernel.integral(length=length, dimensions=model.dimensions) - kernel.self_limitation
    return _uniform_growth(model) / (model.strength * model.extinction_threshold * area)


def even_abundance(model: Niche, spacing: Scalar, *, ring: bool = False) -> Float[Array, ""]:
    """Compute the equilibrium abundance of species that are evenly spaced along the niche axis.

    At a spacing d it is r / (a Σ_j g(j d)), summed over the species itself and its neighbours on
    both sides. For the exponential kernel on a line, that is r tanh(d / 2R) / a.

    Args:
        model: A `Niche` in one dimension, with one growth rate.
        spacing: The distance d between neighbours.
        ring: Whether to cut the kernel at distance ½, as `assemble` does on its ring. By default
            the axis is an endless line.

    Returns:
        The abundance of each species.

    Examples:
        Here it is 10 tanh(1).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.Exponential(0.1), strength=0.1)
        >>> print(f"{lv.estimates.even_abundance(model, 0.2):.3f}")
        7.616
    """
    length = _axis_length(model, ring)
    kernel = model.kernel
    d = check_bounds(as_scalar(spacing, "spacing"), "spacing", above=0)
    distances = d * jnp.arange(1, _NEIGHBOURS + 1)
    # The species straight across a ring is one neighbour, not one on each side.
    sides = jnp.where(jnp.isclose(distances, 0.5, 1e-6), 1, 2 * (distances < 0.5)) if ring else 2
    overlap = kernel(0.0) + kernel.self_limitation + jnp.sum(sides * kernel(distances))
    # So many neighbours may not reach the kernel's end. The rest are as good as a continuum.
    covered = (2 * _NEIGHBOURS + 1) * d
    falls_short = covered < jnp.minimum(2 * kernel._extent()[1], length or jnp.inf)
    tail = kernel.integral(length=length) - kernel.integral(length=covered)
    growth = _uniform_growth(model)
    return growth / (model.strength * (overlap + jnp.where(falls_short, tail / d, 0)))


def closest_spacing(model: Niche, *, ring: bool = False) -> Float[Array, ""]:
    """Find the least even spacing that keeps every species above the extinction threshold.

    This is the limit to similarity that the threshold sets. It solves `even_abundance` = n_T by
    bisection. For the exponential kernel on a line, that gives 2R artanh(a n_T / r).

    Args:
        model: A `Niche` in one dimension, with one growth rate.
        ring: Whether to cut the kernel at distance ½, as `assemble` does on its ring. By default
            the axis is an endless line.

    Returns:
        The spacing. It is NaN if not even a lone species would stay above the threshold.

    Examples:
        Here it is 0.2 artanh(0.1).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.Exponential(0.1), strength=0.1)
        >>> print(f"{lv.estimates.closest_spacing(model):.5f}")
        0.02007
    """
    return _closest_spacing(prepare(check_niche(model, "This estimate")), ring)


@eqx.filter_jit
def _closest_spacing(model: Niche, ring: bool) -> Array:
    """Bisect in the logarithm of the spacing, and then give the result its derivative."""

    def margin(model: Niche, spacing: Array) -> Array:
        return even_abundance(model, spacing, ring=ring) - model.extinction_threshold

    def all_survive(log_ratio: Array) -> Array:
        return margin(constant_model, stop_gradients(scale) * jnp.exp(log_ratio)) >= 0

    scale = jnp.asarray(getattr(model.kernel, "range", 1.0))
    constant_model = stop_gradients(model)
    least, most = jnp.log(jnp.array([1e-9, 1e6]))  # as multiples of the range
    spacing = stop_gradients(scale) * jnp.exp(bisect(all_survive, least, most, 60).high)

    # At a root, the derivative is by the implicit function theorem. But the margin may jump past 0.
    # Then a neighbour is passing the kernel's edge, which moves with the range; or the far side of
    # the ring, which does not move.
    value, slope = jax.jvp(lambda x: margin(constant_model, x), (spacing,), (spacing,))
    is_root = (slope > 0) & (value <= _ROOT_TOLERANCE() * slope)
    at_far_side = ring & jnp.isclose(0.5 / spacing, jnp.round(0.5 / spacing), 1e-5)
    at_a_jump = jnp.where(at_far_side, spacing, spacing * (scale / stop_gradients(scale)))
    at_a_root = differentiable_event_time(lambda x: margin(model, x), spacing, is_root)
    spacing = jnp.where(is_root, at_a_root, at_a_jump)

    # As the threshold vanishes, the sum over the neighbours becomes an integral.
    dirac = model.kernel.self_limitation
    crowding = model.strength * model.extinction_threshold
    area = model.kernel.integral(length=_axis_length(model, ring)) - dirac
    # The `where` is always 0, but has the derivative of the crowding where that is 0.
    dense_limit = (
        area * crowding / (_uniform_growth(model) - dirac * jnp.where(crowding == 0, crowding, 0))
    )
    spacing = jnp.where(model.extinction_threshold > 0, spacing, dense_limit)
    return jnp.where(all_survive(most), spacing, jnp.nan)


def uniform_density(model: Niche, *, supply: Scalar = 0.0, ring: bool = False) -> Float[Array, ""]:
    """Compute the uniform steady state of the niche model's continuum, `NicheField`.

    It is φ₀ = (r + √(r² + 4sâ)) / 2â, with â = a ∫g. With no supply, that is r / â.

    Args:
        model: A `Niche` in one dimension, with one growth rate.
        supply: s, the rate of immigration times an immigrant's size. By default 0.
        ring: Whether to cut the kernel at distance ½, as `assemble` does on its ring. By default
            the axis is an endless line.

    Returns:
        φ₀, the abundance in a unit length of the axis.

    Examples:
        Here â = 0.1 × 2 × 0.1.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.Exponential(0.1), strength=0.1)
        >>> print(lv.estimates.uniform_density(model).round(2))
        50.0
    """
    s = check_bounds(as_scalar(supply, "supply"), "supply", least=0)
    length = _axis_length(model, ring)
    crowding = model.strength * model.kernel.integral(length=length)
    growth = _uniform_growth(model)
    return (growth + jnp.sqrt(growth**2 + 4 * s * crowding)) / (2 * crowding)


def wave_growth(
    model: Niche,
    wavenumber: Values,
    *,
    supply: Scalar = 0.0,
    diffusion: Scalar = 0.0,
    ring: bool = False,
) -> Float[Numbers, "..."]:
    """Compute how fast a small wave grows on the uniform state of the niche model's continuum.

    This dispersion relation is λ(k) = r − φ₀ a (∫g + g̃(k)) − D k², where φ₀ is the
    `uniform_density` and g̃ is the kernel's Fourier transform. Species cluster if λ is positive
    for some k. It is the `dispersion` of a `NicheField`.

    Args:
        model: A `Niche` in one dimension, with one growth rate.
        wavenumber: k: one number, or an array of any shape.
        supply: s, the rate of immigration times an immigrant's size. By default 0.
        diffusion: D, along the niche axis, as by mutation. By default 0.
        ring: Whether to cut the kernel at distance ½, as `assemble` does on its ring. By default
            the axis is an endless line.

    Returns:
        λ, with the shape of `wavenumber`.

    Examples:
        For the exponential kernel it is −1 / (1 + k²R²), so no wave grows.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.Exponential(0.1), strength=0.1)
        >>> print(lv.estimates.wave_growth(model, [10, 20]).round(2))
        [-0.5 -0.2]
    """
    k = jnp.asarray(wavenumber, float)
    waves = _continuum_dispersion(model, k.ravel(), supply, diffusion, ring)
    return jnp.reshape(waves.growth, k.shape)


def fastest_wavenumber(model: Niche, *, ring: bool = False) -> Float[Array, ""]:
    """Find the wavenumber k_L that grows fastest. Clusters are expected 2π / k_L apart.

    It is where the kernel's Fourier transform is lowest, if that is negative.

    Args:
        model: A `Niche` in one dimension, with one growth rate.
        ring: Whether to cut the kernel at distance ½, as `assemble` does on its ring. By default
            the axis is an endless line. On a ring, k_L is one of 2π, 4π, …, 512 × 2π.

    Returns:
        k_L. It is NaN if the transform is nowhere negative: then no wave grows.

    Examples:
        A top-hat's transform is lowest at the first positive root of tan kR = kR, which is 4.493.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche(lv.kernels.TopHat(0.1))
        >>> print(f"{lv.estimates.fastest_wavenumber(model):.1f}")
        44.9
    """
    waves = _continuum_dispersion(model, jnp.zeros(1), 0.0, 0.0, ring)
    return jnp.where(waves._onset > 0, waves.fastest.wavenumber, jnp.nan)


def _continuum_dispersion(
    model: Niche, wavenumber: Array, supply: Scalar, diffusion: Scalar, ring: bool
) -> Dispersion:
    """Return the dispersion relation of the model's `NicheField`, at its uniform state."""
    density = uniform_density(model, supply=supply, ring=ring)
    field = NicheField(
        strength=model.strength,
        supply=supply,
        diffusion=diffusion,
        cells=2 * _MODES,
        growth=model.growth,
    )
    # A field refuses a range of over half its ring, which a niche model may have.
    field = mark_checked(with_field(field, ("kernel",), model.kernel))
    return dispersion(field, density, wavenumber=wavenumber, ring=ring)
