"""The equation of a field on its grid, and the diffrax solver that keeps it non-negative."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import describe_shape
from .._errors import InputError
from .._precision import float_info
from ..hints import clip_magnitude
from ..models import (
    Community,
    Competition,
    FieldModel,
    Grid,
    Scheduled,
    Spatial,
    check_field_model,
    general_form,
    growth_in_space,
    prepare,
    reaction,
    reads_time,
    unscheduled,
)
from ..programs import is_arithmetic
from ..solving import TimeDependence, TimeWindow
from ._averaging import Convolution, WindowSums, averaging
from ._diffusion import diffuse, escape_rate, second_differences


class Equation(eqx.Module):
    """∂z/∂t, and its parts, for densities by species and cell. A plane's cells are in one row."""

    space: Spatial
    average: WindowSums | Convolution
    window: TimeWindow

    def __init__(self, model: FieldModel) -> None:
        self.space = general_form(model, ring=True)
        self.average = averaging(self.space)
        self.window = TimeWindow(jnp.full((), -jnp.inf), jnp.full((), jnp.inf))

    def __call__(self, t: Any, density: Array, args: Any) -> Array:
        shape, count = density.shape, len(self.space.species)
        if shape not in ((count, self.grid.cells), (count, *self.grid.shape)):
            raise InputError(
                f"y is {describe_shape(density)}, but the field has {count} × {self.grid.size_in_words} "
                "densities, by species and cell."
            )
        density = density.reshape(count, -1)
        rate, inflow = self.reaction(t, density, self.average(density))
        bends = zip(second_differences(density, self.grid), self.grid.spacings, strict=True)
        curvature = sum(bend / spacing**2 for bend, spacing in bends)
        slope = density * rate + jnp.asarray(self.space.diffusion)[:, None] * curvature
        if inflow is not None:
            slope += jnp.where((density > 0) | self.signed, inflow, jnp.maximum(inflow, 0))
        return slope.reshape(shape)

    @property
    def grid(self) -> Grid:
        return self.space._grid

    @property
    def signed(self) -> np.ndarray:
        """Which rows may be negative, as a column."""
        return self.space._signed[:, None]

    def floored(self, density: Array) -> Array:
        """No abundance is below 0."""
        below = (density < 0) & ~self.signed if self.signed.any() else density < 0
        return jnp.where(below, 0, density)

    def diffuse(self, density: Array, duration: Array) -> Array:
        """Diffusion alone."""
        density = diffuse(density, duration * jnp.asarray(self.space.diffusion), self.grid)
        return self.floored(density) if self.grid.for_diffusion == "odd" else density

    def grow(self, growth: "Growth", density: Array) -> Array:
        """Growth alone."""
        grown = growth.applied(density)
        return grown if growth.inflow is None else self.floored(grown)

    def escape(self, density: Array) -> Array:
        """The fastest rate at which a species that is present is lost to the walls."""
        present = jnp.abs(density).max(axis=1) > 0
        return escape_rate(self.grid) * jnp.where(present, self.space.diffusion, 0).max()

    def reaction(self, t: Any, density: Array, averaged: Array) -> tuple[Array, Array | None]:
        """The rate per head, and any inflow. That of an absent species may be undefined."""
        at = partial(reaction, self.space, self.window.held(t))
        rate, inflow = jax.vmap(at, 1, 1)(self.grid.places, density, averaged)
        return jnp.where((density == 0) & jnp.isnan(rate), 0, rate), inflow

    def clock(self, length: Array, max_step: Array | None) -> TimeDependence:
        space = self.space

        def anywhere(t: Array, n: Array) -> Any:
            # The position is passed off as an abundance, so a switch that it moves is left out.
            return growth_in_space(space.model, t, jnp.full(self.grid.dimensions, n[0]), n, n)

        return TimeDependence.of(space.model, anywhere, len(space.species), length, max_step)

    def feedback(self, t: Any, density: Array, averaged: Array) -> Array:
        """How fast the field reacts to a change in itself, or grows. A cell counts by its share."""

        def response(signs: Array) -> Array:
            changes = signs * density, signs * averaged
            (rate, inflow), (change, more) = jax.jvp(
                lambda *z: self.reaction(t, *z), (density, averaged), changes
            )
            if inflow is not None and more is not None:
                # What feeds a species counts once that species has some of its own.
                change += more / (density + jnp.abs(inflow / rate) + float_info().tiny)
            return jnp.maximum(rate, jnp.where(jnp.isfinite(change), jnp.abs(change), 0))

        if self.signed.any():
            speed = self._loops(t, density, averaged)
            density = jnp.where(self.signed, 1, density)
        else:
            alternate = (-1.0) ** np.arange(len(density))[:, None]
            speed = jnp.maximum(response(jnp.ones(())), response(jnp.asarray(alternate)))
        top = density.max(axis=1)
        weighted = jnp.where(density > 0, speed * density, 0).max(axis=1)
        return (weighted / jnp.where(top > 0, top, 1)).max()

    def _loops(self, t: Any, density: Array, averaged: Array) -> Array:
        """By species and cell, the speed of its growth, or of its loops through one variable.

        These need no scale for a change, and a signed variable has none when it is at 0.
        """

        def effect(way: Array) -> Array:
            ways = tuple(way[:, :, None] * jnp.ones_like(density))
            change, more = jax.jvp(lambda *z: self.reaction(t, *z), (density, averaged), ways)[1]
            whole = density * change + (0 if more is None else more)
            return jnp.where(jnp.isfinite(whole), jnp.abs(whole), 0)

        count = len(density)
        effects = jax.lax.map(effect, jnp.eye(2 * count).reshape(-1, 2, count))
        effects = effects[:count] + effects[count:]
        loops = jnp.sqrt((effects * effects.swapaxes(0, 1)).sum(axis=0))
        rate, _ = self.reaction(t, density, averaged)
        return jnp.maximum(rate, loops)

    def changes_in_time(self) -> bool:
        """Whether the model may. If so, no rest is final."""
        model = self.space.model
        return isinstance(model, Scheduled) or reads_time(model, len(self.space.species))

    def may_drain(self) -> bool:
        """Whether something may be taken from a species where there is none of it."""
        count, model = len(self.space.species), self.space.model
        if type(unscheduled(model)) in (Community, Competition):
            return False
        x, n = jnp.ones(self.grid.dimensions), jnp.ones(count)
        return eqx.filter_eval_shape(growth_in_space, model, n[0], x, n, n)[1] is not None

    def fits_one_kernel(self) -> bool:
        """Whether `as_one_kernel` can take its steps."""
        count, model = len(self.space.species), self.space.model
        return isinstance(self.average, WindowSums) and is_arithmetic(
            lambda x: growth_in_space(model, x, x[None], *[jnp.full(count, x)] * 2)
        )

    def out_of_bounds(self) -> Array:
        """The species whose numbers would have been refused, had they not been traced."""
        space = self.space
        least = jnp.minimum(space.range, space.diffusion)
        least = least if space.supply is None else jnp.minimum(least, space.supply)
        return ~((least >= 0) & (space.range <= self.grid.reach))


class Growth(NamedTuple):
    """Growth at a fixed rate for a duration: the second half of one step, and the next's first."""

    rate: Array
    inflow: Array | None
    duration: Array
    factor: Array

    @staticmethod
    def of(rate: Array, inflow: Array | None, duration: Any = 0.0) -> "Growth":
        duration = jnp.asarray(duration, rate.dtype)
        return Growth(rate, inflow, duration, _exp(_exponent(rate, duration)))

    def applied(self, density: Array) -> Array:
        """The solution of dz/dt = rate z + inflow."""
        if self.inflow is None:
            return density * self.factor
        exponent = _exponent(self.rate, self.duration)
        small = jnp.abs(exponent) < 0.02
        series = 1 + exponent / 2 * (1 + exponent / 3 * (1 + exponent / 4))
        share = jnp.where(small, series, (self.factor - 1) / jnp.where(small, 1, exponent))
        return density * self.factor + self.inflow * self.duration * share


class Splitting(diffrax.AbstractAdaptiveSolver):
    """Strang splitting: half a step of growth, a step of diffusion, and the other half.

    It is the solver of `spread`, and of second order. Growth multiplies and diffusion has positive
    weights, so no abundance turns negative at any step. The second half takes its rate from a
    prediction made with the first, so a step needs one average. It is stable while the step times
    the fastest feedback is below 1. Its term comes from `ode_term(model)`, and y is by
    species and cell, or in a plane by species, x and y.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @staticmethod
    def term(model: FieldModel) -> diffrax.ODETerm:
        """The equation of a `Spatial` or a `NicheField`, as `ode_term` gives it."""
        return diffrax.ODETerm(Equation(prepare(check_field_model(model))))

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> Growth:
        equation, y0 = _equation_in(terms), y0.reshape(len(y0), -1)
        return Growth.of(*equation.reaction(t0, y0, equation.average(y0)))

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
        same = jnp.abs(h / 2 - known.duration) <= 2 * float_info().eps * jnp.abs(t1)
        first = jax.lax.cond(
            same & (h * known.duration > 0),
            lambda: known,
            lambda: Growth.of(known.rate, known.inflow, h / 2),
        )
        moved = equation.diffuse(equation.grow(first, y0.reshape(len(y0), -1)), h)
        predicted = equation.grow(first, moved)
        second = Growth.of(*equation.reaction(t1, predicted, equation.average(predicted)), h / 2)
        y1 = equation.grow(second, moved).reshape(y0.shape)
        error = y1 - predicted.reshape(y0.shape)
        return y1, error, {"y0": y0, "y1": y1}, second, diffrax.RESULTS.successful


def splitting_error(equation: Equation, density: Array, last: Growth, step: Array) -> Array:
    """How much a step changes if growth and diffusion swap places, at rates held fixed."""
    grow = partial(equation.grow, Growth.of(last.rate, last.inflow, step / 2))
    swapped = equation.diffuse(grow(grow(equation.diffuse(density, step / 2))), step / 2)
    return grow(equation.diffuse(grow(density), step)) - swapped


def _equation_in(terms: Any) -> Equation:
    while hasattr(terms, "term"):  # diffeqsolve wraps it
        terms = terms.term
    if not isinstance(equation := getattr(terms, "vector_field", None), Equation):
        raise InputError("Splitting solves fields only. Give it the ode_term of one.")
    return equation


def _exponent(rate: Array, duration: Array) -> Array:
    """A rate of −inf, as for a predator with no prey, times a duration of 0 must be 0."""
    most = 600 / jnp.maximum(jax.lax.stop_gradient(jnp.abs(duration)), 1e-30)
    return clip_magnitude(rate, most) * duration


def _exp(x: Array) -> Array:
    """Positive and rising, within 3e-5 |x|⁵ of exp in relative terms, and a few times faster."""
    quarter = jnp.where(x >= 0, x, -x) / 4
    rise = (1 + quarter * (1 + quarter * (1 / 2 + quarter * (1 / 6 + quarter / 24)))) ** 4
    return jnp.where(x >= 0, rise, 1 / rise)
