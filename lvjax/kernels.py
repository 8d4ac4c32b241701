"""Kernels: how strongly two species compete, given the distance between them.

Every kernel takes `self_limitation`, δ: extra competition of a species with itself alone. Among
discrete species it adds δ to the diagonal. In the continuum it is a Dirac term, which adds δ to
the integral and to the transform.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from ._built import CheckedModule, rechecked
from ._checks import as_integer, as_scalar, check_bounds, is_traced
from ._errors import InputError, short_repr
from ._precision import Tolerance, float_info
from ._quadrature import cosine_transform, disc_transform, hankel_transform
from ._types import Numbers, Scalar, Values
from .hints import quick_exp, quick_log

__all__ = ["Constant", "Custom", "Exponential", "Gaussian", "Kernel", "Stretched", "TopHat"]

# `mirrored` looks for a cusp at this distance from 0, and at twice that: 2e-5 with 64-bit floats.
# Its square is far above rounding, so that even the fall of a smooth top shows.
_CUSP_DISTANCE = Tolerance(0.3)
# A fall of fewer than so many rounding errors counts as none.
_LEAST_FALL = 1e3
# A smooth top falls 4 times as far at twice the distance, and a cusp less than this many times.
_SMOOTH_RATIO = 3.9


class Kernel(eqx.Module):
    """The base class of competition kernels: functions g of a distance, which are not normalised.

    Call a kernel with an array of distances for its values. `Niche`, `NicheField` and `Spatial`
    take one. For a shape of your own, the easy way is `Custom`, which needs only a function.

    To subclass `Kernel`, declare its parameters as fields, with `self_limitation` among them, and
    `range` if it is to serve in a `Spatial`. Then write two methods with `jax.numpy`.
    `__call__(self, distance)` returns g at each distance. `_extent(self)` returns two distances:
    the scale on which g varies, and that beyond which it is negligible. From those, `integral` and
    `transform` are found by quadrature.

    Attributes:
        self_limitation: δ, one number: extra competition of a species with itself alone. Among
            discrete species it is added to the diagonal. In the continuum it is a Dirac term.

    Examples:
        A triangle of height 1, whose area is its range:

        >>> import jax.numpy as jnp
        >>> import lvjax as lv
        >>> lv.setup()
        >>> class Triangle(lv.kernels.Kernel):
        ...     range: float
        ...     self_limitation: float = 0.0
        ...
        ...     def __call__(self, distance):
        ...         return jnp.maximum(1 - jnp.abs(distance) / self.range, 0)
        ...
        ...     def _extent(self):
        ...         return self.range, self.range
        >>> print(f"{Triangle(0.2)(0.1):.3f} {Triangle(0.2).integral():.3f}")
        0.500 0.200
    """

    self_limitation: eqx.AbstractVar[Numbers]
    # A built-in kernel is plain arithmetic and never negative, which lets assembly run faster.
    _built_in: ClassVar[bool] = False
    # A user's subclass is compiled only as `prepare` has traced it.
    _recordable: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_bounds(self.self_limitation, "self_limitation", least=0)

    @abc.abstractmethod
    def __call__(self, distance: Values) -> Array:
        """Return g at each distance, in an array of the same shape, without the self-limitation."""

    def _values(self, distance: Float[Array, "..."]) -> Array:
        """Return g at each distance, for assembly, which needs many values and no derivative."""
        return self(distance)

    @abc.abstractmethod
    def _extent(self) -> tuple[Numbers, Numbers]:
        """Return the distance on which g varies, and that beyond which it is negligible."""

    def integral(self, *, length: Scalar | None = None, dimensions: int = 1) -> Float[Array, "..."]:
        """Return the integral of the kernel, ∫g + δ, where δ is its self-limitation.

        Args:
            length: That of a ring over which to integrate, in one dimension. By default the
                integral is over all of space.
            dimensions: Those of the space. By default 1.

        Returns:
            The integral, one number.
        """
        if as_integer(dimensions, "dimensions", 1) == 1:
            return self.transform(0.0, length=length)
        if length is not None:
            raise InputError("length describes a ring, so it needs dimensions = 1.")
        # In polar coordinates: the surface of the unit sphere, times an integral over the radius.
        surface = 2 * math.pi ** (dimensions / 2) / math.gamma(dimensions / 2)
        radial = cosine_transform(
            lambda x: self(x) * x ** (dimensions - 1), 0, *self._integration_range(None)
        )
        return surface * radial + self.self_limitation

    def transform(
        self, wavenumber: Values, *, length: Scalar | None = None, dimensions: int = 1
    ) -> Float[Array, "..."]:
        """Return the Fourier transform of the kernel, with its self-limitation δ.

        On the line it is ∫ g(x) cos(kx) dx + δ, and in the plane 2π ∫ g(r) J₀(kr) r dr + δ. Where
        it is negative, competition can amplify a wave of that wavenumber.

        Args:
            wavenumber: k, in radians for each unit of length: one number, or an array.
            length: That of a ring. If it is given, g is cut at half of it. By default g is not cut.
            dimensions: 1 for the line, which is the default, or 2 for the plane.

        Returns:
            The transform at each wavenumber, in the shape of `wavenumber`.
        """
        if as_integer(dimensions, "dimensions", 1) > 2:
            raise InputError(f"A transform is for 1 or 2 dimensions, not {dimensions}.")
        scale, end = self._integration_range(length)
        return self._transform(wavenumber, scale, end, dimensions) + self.self_limitation

    def _transform(
        self, wavenumber: Values, scale: Numbers, end: Numbers, dimensions: int
    ) -> Array:
        """Return the transform of g, cut at `end`, by quadrature. A closed form may override it."""
        if dimensions == 1:
            return 2 * cosine_transform(self, wavenumber, scale, end)
        return 2 * jnp.pi * hankel_transform(self, wavenumber, scale, end)

    def _integration_range(self, length: Scalar | None) -> tuple[Numbers, Numbers]:
        """Return `_extent`, with its end cut at half of a ring's `length`, if one is given."""
        scale, end = self._extent()
        if length is not None:
            half = check_bounds(as_scalar(length, "length"), "length", above=0) / 2
            return scale, jnp.minimum(end, half)
        if not is_traced(end) and end == math.inf:
            raise InputError("This kernel has no finite integral on the line. Give a length.")
        return scale, end


class Stretched(Kernel, CheckedModule):
    """The stretched exponential kernel, `g(x) = exp(−(|x| / range)^exponent)`.

    For an exponent above 2 its Fourier transform is negative at some wavenumbers, and species form
    clusters: see Pigolotti, López and Hernández-García (2007).

    Args:
        exponent: One positive number. The higher it is, the more like a box is g. By default 4.
        range: The distance at which g is 1/e, one number. By default 0.1.
        self_limitation: δ, extra competition of a species with itself alone. By default 0.

    Examples:
        Its integral is 2 × range × Γ(1 + 1 / exponent).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> kernel = lv.kernels.Stretched(exponent=4, range=0.1)
        >>> print(f"{kernel(0.1):.4f} {kernel.integral():.4f}")
        0.3679 0.1813
    """

    exponent: Float[Numbers, ""]
    range: Float[Numbers, ""]
    self_limitation: Float[Numbers, ""]
    _built_in: ClassVar[bool] = True

    def __init__(
        self, exponent: Scalar = 4.0, range: Scalar = 0.1, *, self_limitation: Scalar = 0.0
    ) -> None:
        self.exponent = as_scalar(exponent, "exponent")
        self.range = as_scalar(range, "range")
        self.self_limitation = as_scalar(self_limitation, "self_limitation")

    def __check_init__(self) -> None:
        check_bounds(self.exponent, "exponent", above=0)
        check_bounds(self.range, "range", above=0)

    def __call__(self, distance: Values) -> Array:
        x = jnp.asarray(distance) / self.range
        nonzero = x != 0
        power = jnp.exp(self.exponent * jnp.log(jnp.where(nonzero, jnp.abs(x), 1)))
        # At 0 the curvature of the power is infinite for an exponent below 2, that of x² for an
        # exponent of 2, and 0 above.
        root = jnp.where(self.exponent < 2, _root_of_infinity(), self.exponent == 2)
        return jnp.exp(-jnp.where(nonzero, power, _curvature_term(~nonzero, root, x)))

    def _values(self, distance: Array) -> Array:
        # A subclass may have changed the formula.
        if type(self) is not Stretched:
            return self(distance)
        power = quick_exp(self.exponent * quick_log(distance / self.range))
        return quick_exp(-jnp.where(distance > 0, power, 0))

    def _extent(self) -> tuple[Numbers, Numbers]:
        # A small exponent has its mass far out, near (x / range)^exponent = 1 / exponent.
        return self.range, self.range * (60 + 8 / self.exponent) ** (1 / self.exponent)

    def integral(self, *, length: Scalar | None = None, dimensions: int = 1) -> Float[Array, "..."]:
        if length is not None:
            return super().integral(length=length, dimensions=dimensions)
        d = as_integer(dimensions, "dimensions", 1)
        # The volume of a ball whose radius is the range, times Γ(1 + d / exponent).
        ball = (math.sqrt(math.pi) * self.range) ** d / math.gamma(1 + d / 2)
        return ball * jnp.exp(gammaln(1 + d / self.exponent)) + self.self_limitation


def Exponential(range: Scalar = 0.1, *, self_limitation: Scalar = 0.0) -> Stretched:
    """Return the exponential kernel, `g(x) = exp(−|x| / range)`.

    Args:
        range: The distance at which g is 1/e, one number. By default 0.1.
        self_limitation: δ, extra competition of a species with itself alone. By default 0.

    Returns:
        The `Stretched` kernel of exponent 1.

    Examples:
        Its integral is twice its range.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> print(f"{lv.kernels.Exponential(0.1).integral():.4f}")
        0.2000
    """
    return Stretched(1.0, range, self_limitation=self_limitation)


def Gaussian(range: Scalar = 0.1, *, self_limitation: Scalar = 0.0) -> Stretched:
    """Return the Gaussian kernel, `g(x) = exp(−(x / range)²)`.

    Args:
        range: The distance at which g is 1/e, one number. The standard deviation is range / √2. By
            default 0.1.
        self_limitation: δ, extra competition of a species with itself alone. By default 0.

    Returns:
        The `Stretched` kernel of exponent 2.

    Examples:
        Its integral is √π times its range.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> print(f"{lv.kernels.Gaussian(0.1).integral():.4f}")
        0.1772
    """
    return Stretched(2.0, range, self_limitation=self_limitation)


class TopHat(Kernel, CheckedModule):
    """The top-hat kernel: g(x) is 1 up to a distance of `range`, and 0 beyond.

    Args:
        range: Half of the hat's width, one number. By default 0.1.
        self_limitation: δ, extra competition of a species with itself alone. By default 0.

    Examples:
        Its transform is 2 sin(k × range) / k, which here is 2 sin(4) / 40.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> print(f"{lv.kernels.TopHat(0.1).transform(40):.4f}")
        -0.0378
    """

    range: Float[Numbers, ""]
    self_limitation: Float[Numbers, ""]
    _built_in: ClassVar[bool] = True

    def __init__(self, range: Scalar = 0.1, *, self_limitation: Scalar = 0.0) -> None:
        self.range = as_scalar(range, "range")
        self.self_limitation = as_scalar(self_limitation, "self_limitation")

    def __check_init__(self) -> None:
        check_bounds(self.range, "range", above=0)

    def __call__(self, distance: Values) -> Array:
        return jnp.where(jnp.abs(jnp.asarray(distance)) <= self.range, 1.0, 0.0)

    def _extent(self) -> tuple[Numbers, Numbers]:
        return self.range, self.range

    def _transform(
        self, wavenumber: Values, scale: Numbers, end: Numbers, dimensions: int
    ) -> Array:
        return _flat_transform(wavenumber, end, dimensions)


class Constant(Kernel, CheckedModule):
    """The constant kernel, g(x) = 1: all species compete alike, at any distance.

    It has no range, and its `integral` and `transform` need the `length` of a ring.

    Args:
        self_limitation: δ, extra competition of a species with itself alone. By default 0.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> print(f"{lv.kernels.Constant(self_limitation=0.5).integral(length=1):.1f}")
        1.5
    """

    self_limitation: Float[Numbers, ""]
    _built_in: ClassVar[bool] = True

    def __init__(self, *, self_limitation: Scalar = 0.0) -> None:
        self.self_limitation = as_scalar(self_limitation, "self_limitation")

    def __call__(self, distance: Values) -> Array:
        return jnp.ones(jnp.shape(jnp.asarray(distance)))

    def _extent(self) -> tuple[Numbers, Numbers]:
        return math.inf, math.inf

    def _transform(
        self, wavenumber: Values, scale: Numbers, end: Numbers, dimensions: int
    ) -> Array:
        return _flat_transform(wavenumber, end, dimensions)


class Custom(Kernel, CheckedModule):
    """A kernel of your own shape: `g(x) = function(|x| / range)`.

    Args:
        function: From one number to one number, written with `jax.numpy`. It should vary on a scale
            of 1. It may be negative, for facilitation.
        range: The unit of distance, one number. By default 1.
        cutoff: g is 0 where the function's argument is above this. If it jumps to 0 somewhere, give
            that argument: the integral and transform are then exact across the jump. By default
            1e12.
        self_limitation: δ, extra competition of a species with itself alone. By default 0.

    Examples:
        A parabola, whose integral is 4/3 of its range:

        >>> import lvjax as lv
        >>> lv.setup()
        >>> kernel = lv.kernels.Custom(lambda x: 1 - x**2, range=0.3, cutoff=1)
        >>> print(f"{kernel.integral():.4f}")
        0.4000
    """

    function: Callable[[Array], Any]
    range: Float[Numbers, ""]
    self_limitation: Float[Numbers, ""]
    cutoff: float = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Array], Any],
        range: Scalar = 1.0,
        *,
        cutoff: float = 1e12,
        self_limitation: Scalar = 0.0,
    ) -> None:
        if not callable(function):
            raise InputError(
                f"function must be a function of distance, but is {short_repr(function)}."
            )
        self.function = function
        self.range = as_scalar(range, "range")
        self.cutoff = float(check_bounds(as_scalar(cutoff, "cutoff"), "cutoff", above=0))
        self.self_limitation = as_scalar(self_limitation, "self_limitation")

    def __check_init__(self) -> None:
        check_bounds(self.range, "range", above=0)

    def __call__(self, distance: Values) -> Array:
        def shape(scaled: Array) -> Array:
            values = jax.vmap(lambda x: jnp.asarray(self.function(x), float))(scaled.ravel())
            if values.ndim != 1:
                raise InputError("A kernel's function must return one number for one distance.")
            return jnp.where(scaled <= self.cutoff, values.reshape(scaled.shape), 0)

        return mirrored(shape, jnp.asarray(distance) / self.range)

    def _extent(self) -> tuple[Numbers, Numbers]:
        return self.range, self.range * self.cutoff


def mirrored(shape: Callable[[Array], Array], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return `shape(|x|)`, with the right derivatives at 0, for a shape whose scale is 1.

    If the result has a cusp at 0, it is given no slope there, and an infinite curvature.
    """
    probes = jnp.asarray(_CUSP_DISTANCE() * np.arange(3.0))
    top, first, second = jax.lax.stop_gradient(shape(probes))
    fall = jnp.abs(first - top)
    at_cusp = (
        (x == 0)
        & (fall > _LEAST_FALL * float_info().eps * jnp.abs(top))
        & (jnp.abs(second - top) < _SMOOTH_RATIO * fall)
    )
    values = shape(jnp.where(at_cusp, 0, jnp.abs(x)))
    sign = jnp.where(first < top, -1, 1)
    return values + sign * _curvature_term(at_cusp, _root_of_infinity(), x)


def _curvature_term(at_zero: Array, root: Numbers, x: Array) -> Array:
    """Return 0, but with the derivatives of (root × x)² where `at_zero` says that x is 0."""
    return jnp.where(at_zero, root * x, 0) ** 2


def _root_of_infinity() -> float:
    """Return a finite number whose square overflows to ∞.

    Unlike ∞ it gives 0 when multiplied by 0, so a distance that stays 0 spoils no derivative.
    """
    return float(float_info().max) ** 0.7


def check_kernel(kernel: object) -> Kernel:
    """Check that `kernel` is one, and return it as its constructor would have it."""
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"kernel must come from lvjax.kernels, but is {short_repr(kernel)}. "
            "Wrap a function of your own in lvjax.kernels.Custom."
        )
    # This refuses a kernel taken from a field, which has a range for each species.
    as_scalar(getattr(kernel, "range", 0), "A kernel's range")
    return rechecked(kernel)


def _flat_transform(wavenumber: Values, radius: Numbers, dimensions: int) -> Array:
    """Return the Fourier transform of 1 on an interval, or on a disc, of this radius."""
    if dimensions == 1:
        return 2 * radius * jnp.sinc(jnp.asarray(wavenumber) * radius / jnp.pi)
    return jnp.pi * radius**2 * disc_transform(jnp.asarray(wavenumber, float) * radius)
