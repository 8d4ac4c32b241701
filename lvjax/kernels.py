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

from ._built import CheckedModule, rechecked
from ._checks import as_integer, as_scalar, check_bounds, is_traced
from ._errors import InputError, short_repr
from ._precision import float_info
from ._quadrature import cosine_transform, disc_transform, hankel_transform
from ._types import Numbers
from .hints import quick_exp, quick_log

__all__ = ["Constant", "Custom", "Exponential", "Gaussian", "Kernel", "Stretched", "TopHat"]


class Kernel(eqx.Module):
    """A function g of distance, not normalised. For a shape of your own, use `Custom`."""

    self_limitation: eqx.AbstractVar[Numbers]
    # A built-in kernel is plain arithmetic and never negative, which lets assembly run faster.
    _built_in: ClassVar[bool] = False
    # A user's subclass is compiled only as `prepare` has traced it.
    _recordable: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_bounds(self.self_limitation, "self_limitation", least=0)

    @abc.abstractmethod
    def __call__(self, distance: Any) -> Array:
        """g at each distance, without the self-limitation."""

    def _values(self, distance: Array) -> Array:
        """The same for assembly, which needs many values and no derivative."""
        return self(distance)

    @abc.abstractmethod
    def _extent(self) -> tuple[Numbers, Numbers]:
        """The distance on which g varies, and that beyond which it is negligible."""

    def integral(self, *, length: Any = None, dimensions: int = 1) -> Array:
        """∫g + δ over all of space, or over a ring of the given `length`."""
        if as_integer(dimensions, "dimensions", 1) == 1:
            return self.transform(0.0, length=length)
        if length is not None:
            raise InputError("length describes a ring, so it needs dimensions = 1.")
        surface = 2 * math.pi ** (dimensions / 2) / math.gamma(dimensions / 2)
        radial = cosine_transform(lambda x: self(x) * x ** (dimensions - 1), 0, *self._reach(None))
        return surface * radial + self.self_limitation

    def transform(self, wavenumber: Any, *, length: Any = None, dimensions: int = 1) -> Array:
        """∫ g(x) cos(kx) dx + δ on the line, or with `dimensions` = 2 in the plane.

        There it is 2π ∫ g(r) J₀(kr) r dr + δ. With a `length`, g is cut at half of that.
        """
        if as_integer(dimensions, "dimensions", 1) > 2:
            raise InputError(f"A transform is for 1 or 2 dimensions, not {dimensions}.")
        return self._transform(wavenumber, *self._reach(length), dimensions) + self.self_limitation

    def _transform(self, wavenumber: Any, scale: Numbers, end: Numbers, dimensions: int) -> Array:
        if dimensions == 1:
            return 2 * cosine_transform(self, wavenumber, scale, end)
        return 2 * jnp.pi * hankel_transform(self, wavenumber, scale, end)

    def _reach(self, length: Any) -> tuple[Numbers, Numbers]:
        scale, end = self._extent()
        if length is not None:
            return scale, jnp.minimum(
                end, check_bounds(as_scalar(length, "length"), "length", above=0) / 2
            )
        if not is_traced(end) and end == math.inf:
            raise InputError("This kernel has no finite integral on the line. Give a length.")
        return scale, end


class Stretched(Kernel, CheckedModule):
    """g(x) = exp(−(x / range)^exponent). Species form clusters for an exponent above 2."""

    exponent: Numbers
    range: Numbers
    self_limitation: Numbers
    _built_in: ClassVar[bool] = True

    def __init__(
        self, exponent: Any = 4.0, range: Any = 0.1, *, self_limitation: Any = 0.0
    ) -> None:
        self.exponent = as_scalar(exponent, "exponent")
        self.range = as_scalar(range, "range")
        self.self_limitation = as_scalar(self_limitation, "self_limitation")

    def __check_init__(self) -> None:
        check_bounds(self.exponent, "exponent", above=0)
        check_bounds(self.range, "range", above=0)

    def __call__(self, distance: Any) -> Array:
        signed = jnp.asarray(distance) / self.range
        away = signed != 0
        power = jnp.exp(self.exponent * jnp.log(jnp.where(away, jnp.abs(signed), 1)))
        bend = jnp.where(self.exponent < 2, _endless(), self.exponent == 2)
        return jnp.exp(-jnp.where(away, power, _curved(~away, bend, signed)))

    def _values(self, distance: Array) -> Array:
        if type(self) is not Stretched:
            return self(distance)
        power = quick_exp(self.exponent * quick_log(distance / self.range))
        return quick_exp(-jnp.where(distance > 0, power, 0))

    def _extent(self) -> tuple[Numbers, Numbers]:
        # A small exponent has its mass far out, near (x / range)^exponent = 1 / exponent.
        return self.range, self.range * (60 + 8 / self.exponent) ** (1 / self.exponent)

    def integral(self, *, length: Any = None, dimensions: int = 1) -> Array:
        if length is not None:
            return super().integral(length=length, dimensions=dimensions)
        d = as_integer(dimensions, "dimensions", 1)
        ball = (math.sqrt(math.pi) * self.range) ** d / math.gamma(1 + d / 2)
        return ball * jnp.exp(gammaln(1 + d / self.exponent)) + self.self_limitation


def Exponential(range: Any = 0.1, *, self_limitation: Any = 0.0) -> Stretched:
    """g(x) = exp(−x / range): the stretched kernel of exponent 1."""
    return Stretched(1.0, range, self_limitation=self_limitation)


def Gaussian(range: Any = 0.1, *, self_limitation: Any = 0.0) -> Stretched:
    """g(x) = exp(−(x / range)²): the stretched kernel of exponent 2. Its s.d. is range / √2."""
    return Stretched(2.0, range, self_limitation=self_limitation)


class TopHat(Kernel, CheckedModule):
    """g(x) = 1 up to `range`, and 0 beyond."""

    range: Numbers
    self_limitation: Numbers
    _built_in: ClassVar[bool] = True

    def __init__(self, range: Any = 0.1, *, self_limitation: Any = 0.0) -> None:
        self.range = as_scalar(range, "range")
        self.self_limitation = as_scalar(self_limitation, "self_limitation")

    def __check_init__(self) -> None:
        check_bounds(self.range, "range", above=0)

    def __call__(self, distance: Any) -> Array:
        return jnp.where(jnp.abs(jnp.asarray(distance)) <= self.range, 1.0, 0.0)

    def _extent(self) -> tuple[Numbers, Numbers]:
        return self.range, self.range

    def _transform(self, wavenumber: Any, scale: Numbers, end: Numbers, dimensions: int) -> Array:
        return _flat_transform(wavenumber, end, dimensions)


class Constant(Kernel, CheckedModule):
    """g(x) = 1: all species compete alike. Its integral and transform need a ring's `length`."""

    self_limitation: Numbers
    _built_in: ClassVar[bool] = True

    def __init__(self, *, self_limitation: Any = 0.0) -> None:
        self.self_limitation = as_scalar(self_limitation, "self_limitation")

    def __call__(self, distance: Any) -> Array:
        return jnp.ones(jnp.shape(jnp.asarray(distance)))

    def _extent(self) -> tuple[Numbers, Numbers]:
        return math.inf, math.inf

    def _transform(self, wavenumber: Any, scale: Numbers, end: Numbers, dimensions: int) -> Array:
        return _flat_transform(wavenumber, end, dimensions)


class Custom(Kernel, CheckedModule):
    """g(x) = function(x / range), for a function of one number written with `jax.numpy`.

    It may be negative, for facilitation. If it jumps to 0 somewhere, give that argument as
    `cutoff`: the integral and transform are then exact across the jump.
    """

    function: Callable[[Array], Any]
    range: Numbers
    self_limitation: Numbers
    cutoff: float = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Array], Any],
        range: Any = 1.0,
        *,
        cutoff: float = 1e12,
        self_limitation: Any = 0.0,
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

    def __call__(self, distance: Any) -> Array:
        def shape(scaled: Array) -> Array:
            values = jax.vmap(lambda x: jnp.asarray(self.function(x), float))(scaled.ravel())
            if values.ndim != 1:
                raise InputError("A kernel's function must return one number for one distance.")
            return jnp.where(scaled <= self.cutoff, values.reshape(scaled.shape), 0)

        return mirrored(shape, jnp.asarray(distance) / self.range)

    def _extent(self) -> tuple[Numbers, Numbers]:
        return self.range, self.range * self.cutoff


def mirrored(shape: Callable[[Array], Array], x: Array) -> Array:
    """`shape(|x|)`, which varies on a scale of 1. A cusp has no slope, and endless curvature."""
    near = float_info().eps ** 0.3
    top, first, second = jax.lax.stop_gradient(shape(jnp.asarray(near * np.arange(3.0))))
    # A smooth top falls four times as far at twice the distance.
    fall = jnp.abs(first - top)
    cusp = (
        (x == 0)
        & (fall > 1e3 * float_info().eps * jnp.abs(top))
        & (jnp.abs(second - top) < 3.9 * fall)
    )
    values = shape(jnp.where(cusp, 0, jnp.abs(x)))
    return values + jnp.where(first < top, -1, 1) * _curved(cusp, _endless(), x)


def _curved(at_zero: Array, root: Any, x: Array) -> Array:
    """0, with the derivatives of (root × x)² where x is 0."""
    return jnp.where(at_zero, root * x, 0) ** 2


def _endless() -> float:
    """Its square is ∞. Times 0 it is still 0, so that a distance that stays 0 spoils nothing."""
    return float(float_info().max) ** 0.7


def check_kernel(kernel: Any) -> Kernel:
    """`kernel` as its constructor would have it, if it is one."""
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"kernel must come from lvjax.kernels, but is {short_repr(kernel)}. "
            "Wrap a function of your own in lvjax.kernels.Custom."
        )
    # That of a field has a range for each species.
    as_scalar(getattr(kernel, "range", 0), "A kernel's range")
    return rechecked(kernel)


def _flat_transform(wavenumber: Any, radius: Numbers, dimensions: int) -> Array:
    if dimensions == 1:
        return 2 * radius * jnp.sinc(jnp.asarray(wavenumber) * radius / jnp.pi)
    return jnp.pi * radius**2 * disc_transform(jnp.asarray(wavenumber, float) * radius)
