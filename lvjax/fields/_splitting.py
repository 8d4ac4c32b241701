"""The equation of a field on its grid, and the diffrax solver that keeps it non-negative."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError
from .._precision import precision
from ..compiling import ignores, is_arithmetic
from ..models import FieldModel, Spatial, as_spatial, check_field_model
from ..solving import within
from ._averaging import Convolution, WindowSums, averaging
from ._diffusion import diffuse, second_difference


class Equation(eqx.Module):
    """∂z/∂t, and its parts, for densities by species and cell."""

    space: Spatial
    average: WindowSums | Convolution
    latest: Array
    """Just short of the next break. A step that ends at a jump must not feel what follows it."""

    def __init__(self, model: FieldModel) -> None:
        self.space = as_spatial(model, ring=True)
        self.average = averaging(self.space)
        self.latest = jnp.full((), jnp.inf)

    def __call__(self, t: Any, density: Array, args: Any) -> Array:
        slope = density * self.rate(t, density, self.average(density))
        slope += self.hopping[:, None] * second_difference(density)
        return slope if self.space.supply is None else slope + self.space.supply[:, None]

    @property
    def hopping(self) -> Array:
        """How fast each species moves to a neighbouring cell."""
        return jnp.asarray(self.space.diffusion) / self.space._grid.spacing**2

    def rate(self, t: Any, density: Array, averaged: Array) -> Array:
        """The growth rate per head. Where a species is absent it need not be defined."""
        model, time = self.space.model, jnp.minimum(t, self.latest)

        def at(x: Array, local: Array, averaged: Array) -> Array:
            return jnp.asarray(model.f_in_space(time, x, local, averaged), density.dtype)

        rate = jax.vmap(at, (0, 1, 1), 1)(jnp.asarray(self.space.position), density, averaged)
        return jnp.where((density == 0) & jnp.isnan(rate), 0, rate)

    def feedback(self, t: Any, density: Array, averaged: Array) -> Array:
        """How fast the field reacts to a change in itself, or grows. A cell counts by its share."""

        def response(signs: Array) -> Array:
            changes = signs * density, signs * averaged
            rate, change = jax.jvp(lambda *z: self.rate(t, *z), (density, averaged), changes)
            return jnp.maximum(rate, jnp.where(jnp.isfinite(change), jnp.abs(change), 0))

        alternate = (-1.0) ** np.arange(len(density))[:, None]
        speed = jnp.maximum(response(jnp.ones(())), response(jnp.asarray(alternate)))
        top = density.max(axis=1)
        weighted = jnp.where(density > 0, speed * density, 0).max(axis=1)
        return (weighted / jnp.where(top > 0, top, 1)).max()

    def changes_in_time(self) -> bool:
        """Whether the model may. If so, no rest is final."""
        n = jnp.ones(len(self.space.species))
        return not ignores(lambda t: self.space.model.f_in_space(t, n[0], n, n))

    def fits_one_kernel(self) -> bool:
        """Whether `as_one_kernel` can take its steps."""
        count, model = len(self.space.species), self.space.model
        return isinstance(self.average, WindowSums) and is_arithmetic(
            lambda x: model.f_in_space(x, x, *[jnp.full(count, x)] * 2)
        )

    def out_of_bounds(self) -> Array:
        """The species whose numbers would have been refused, had they not been traced."""
        space = self.space
        least = jnp.minimum(space.range, space.diffusion)
        least = least if space.supply is None else jnp.minimum(least, space.supply)
        return ~((least >= 0) & (space.range <= space._grid.length / 2))


class Growth(NamedTuple):
    """Growth at a fixed rate for a duration: the second half of one step, and the next's first."""

    rate: Array
    duration: Array
    factor: Array

    @staticmethod
    def of(rate: Array, duration: Any = 0.0) -> "Growth":
        duration = jnp.asarray(duration, rate.dtype)
        return Growth(rate, duration, _exp(_exponent(rate, duration)))

    def grow(self, density: Array, supply: Array | None) -> Array:
        """The solution of dz/dt = rate z + supply."""
        if supply is None:
            return density * self.factor
        exponent = _exponent(self.rate, self.duration)
        small = jnp.abs(exponent) < 0.02
        series = 1 + exponent / 2 * (1 + exponent / 3 * (1 + exponent / 4))
        share = jnp.where(small, series, (self.factor - 1) / jnp.where(small, 1, exponent))
        return density * self.factor + supply[:, None] * self.duration * share


class Splitting(diffrax.AbstractAdaptiveSolver):
    """Strang splitting: half a step of growth, a step of diffusion, and the other half.

    It is the solver of `spread`, and of second order. Growth multiplies and diffusion has positive
    weights, so no density turns negative at any step. The second half takes its rate from a
    prediction made with the first, so a step needs one average. It is stable while the step times
    the fastest feedback is below 1. Its term comes from `Splitting.term(model)`, and y is by
    species and cell.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @staticmethod
    def term(model: FieldModel) -> diffrax.ODETerm:
        """The equation of a `Spatial` or a `NicheField`, for this or any other diffrax solver."""
        return diffrax.ODETerm(Equation(check_field_model(model)))

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Growth:
        equation = _equation_in(terms)
        return Growth.of(equation.rate(t0, y0, equation.average(y0)))

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], Growth, diffrax.RESULTS]:
        equation, h, known = _equation_in(terms), terms.contr(t0, t1), solver_state
        if made_jump is not False:
            known = jax.lax.cond(
                made_jump, lambda: self.init(terms, t0, t1, y0, args), lambda: known
            )
        # Equal steps differ by the rounding of their ends, and share the last one's factor.
        same = jnp.abs(h / 2 - known.duration) <= 2 * precision().eps * jnp.abs(t1)
        first = jax.lax.cond(
            same & (h * known.duration > 0), lambda: known, lambda: Growth.of(known.rate, h / 2)
        )
        supply = equation.space.supply
        moved = diffuse(first.grow(y0, supply), h * equation.hopping)
        predicted = first.grow(moved, supply)
        second = Growth.of(equation.rate(t1, predicted, equation.average(predicted)), h / 2)
        y1 = second.grow(moved, supply)
        return y1, y1 - predicted, {"y0": y0, "y1": y1}, second, diffrax.RESULTS.successful


def splitting_error(equation: Equation, density: Array, rate: Array, step: Array) -> Array:
    """How much a step changes if growth and diffusion swap places, at rates held fixed."""
    grow = partial(Growth.of(rate, step / 2).grow, supply=equation.space.supply)
    amount = step * equation.hopping
    swapped = diffuse(grow(grow(diffuse(density, amount / 2))), amount / 2)
    return grow(diffuse(grow(density), amount)) - swapped


def _equation_in(terms: Any) -> Equation:
    while hasattr(terms, "term"):  # diffeqsolve wraps it
        terms = terms.term
    if not isinstance(equation := getattr(terms, "vector_field", None), Equation):
        raise InputError("Splitting solves fields only. Give it Splitting.term(model).")
    return equation


def _exponent(rate: Array, duration: Array) -> Array:
    """A rate of −inf, as for a predator with no prey, times a duration of 0 must be 0."""
    most = 600 / jnp.maximum(jax.lax.stop_gradient(jnp.abs(duration)), 1e-30)
    return within(rate, most) * duration


def _exp(x: Array) -> Array:
    """Positive and rising, within 3e-5 |x|⁵ of exp in relative terms, and a few times faster."""
    quarter = jnp.where(x >= 0, x, -x) / 4
    rise = (1 + quarter * (1 + quarter * (1 / 2 + quarter * (1 / 6 + quarter / 24)))) ** 4
    return jnp.where(x >= 0, rise, 1 / rise)
