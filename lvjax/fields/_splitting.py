"""The equation of a field on its grid, and the diffrax solver that keeps it non-negative.

The equation is ∂z/∂t = z × rate + inflow + D ∇²z, by the method of lines. The solver is Strang
splitting, between exponential growth at a frozen rate and the stencils of `_diffusion.py`.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from .._checks import describe_shape
from .._errors import InputError
from .._precision import float_info
from .._types import Numbers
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
from ._arrays import ByCell, SignedRows
from ._averaging import Convolution, WindowSums, averaging
from ._diffusion import diffuse, escape_rate, second_differences

# Below this size of x, (eˣ − 1) / x is taken from its Taylor series, which does not cancel.
_SERIES_LIMIT = 0.02
# A rate times a duration is clipped to this size, so that it stays finite.
_LARGEST_EXPONENT = 600


class FieldEquation(eqx.Module):
    """∂z/∂t of a field, as a vector field for diffrax, and its reaction and diffusion apart."""

    space: Spatial
    average: WindowSums | Convolution
    """From the densities to their nonlocal averages."""
    window: TimeWindow
    """The model sees the time clipped to this, so that a step feels one side of a switch."""

    def __init__(self, model: FieldModel) -> None:
        self.space = general_form(model, ring=True)
        self.average = averaging(self.space)
        self.window = TimeWindow(jnp.full((), -jnp.inf), jnp.full((), jnp.inf))

    def __call__(self, t: Numbers, density: Array, args: object) -> Array:
        """Return ∂z/∂t, by species and cell or by species, x and y, as the densities are given."""
        shape, count = density.shape, len(self.space.species)
        if shape not in ((count, self.grid.cells), (count, *self.grid.shape)):
            raise InputError(
                f"y is {describe_shape(density)}, but the field has {count} × "
                f"{self.grid.size_in_words} densities, by species and cell."
            )
        density = density.reshape(count, -1)
        rate, inflow = self.reaction(t, density, self.average(density))
        by_axis = zip(second_differences(density, self.grid), self.grid.spacings, strict=True)
        laplacian = sum(difference / spacing**2 for difference, spacing in by_axis)
        slope = density * rate + jnp.asarray(self.space.diffusion)[:, None] * laplacian
        if inflow is not None:  # nothing is taken from an empty cell
            slope += jnp.where((density > 0) | self.signed, inflow, jnp.maximum(inflow, 0))
        return slope.reshape(shape)

    @property
    def grid(self) -> Grid:
        return self.space._grid

    @property
    def signed(self) -> SignedRows:
        """Which variables may be negative, as a column."""
        return self.space._signed[:, None]

    def clip_at_zero(self, density: ByCell) -> ByCell:
        """Set negative densities to 0, but leave signed variables as they are."""
        negative = density < 0
        if self.signed.any():
            negative &= ~self.signed
        return jnp.where(negative, 0, density)

    def diffuse(self, density: ByCell, duration: Array) -> ByCell:
        """Return the densities after diffusion alone."""
        density = diffuse(density, duration * jnp.asarray(self.space.diffusion), self.grid)
        return self.clip_at_zero(density) if self.grid.for_diffusion == "odd" else density

    def grow(self, growth: "FrozenGrowth", density: ByCell) -> ByCell:
        """Return the densities after growth alone."""
        grown = growth.apply(density)
        return grown if growth.inflow is None else self.clip_at_zero(grown)

    def wall_loss_rate(self, density: ByCell) -> Array:
        """Return the fastest rate at which a species that is present is lost to the walls."""
        present = jnp.abs(density).max(axis=1) > 0
        return escape_rate(self.grid) * jnp.where(present, self.space.diffusion, 0).max()

    def reaction(
        self, t: Numbers, density: ByCell, averaged: ByCell
    ) -> tuple[ByCell, ByCell | None]:
        """Return the rate per head, and any inflow. An undefined rate is 0 in an empty cell."""
        in_one_cell = partial(reaction, self.space, self.window.clip(t))
        rate, inflow = jax.vmap(in_one_cell, 1, 1)(self.grid.cell_centres, density, averaged)
        return jnp.where((density == 0) & jnp.isnan(rate), 0, rate), inflow

    def time_dependence(self, length: Array, max_step: Array | None) -> TimeDependence:
        """Return the model's switches in time, and the longest step for a run of this `length`."""
        space = self.space

        def at_any_position(t: Array, n: Array) -> tuple[Array, Array | None]:
            # The position is passed off as an abundance, so a switch that it moves is left out.
            return growth_in_space(space.model, t, jnp.full(self.grid.dimensions, n[0]), n, n)

        return TimeDependence.of(space.model, at_any_position, len(space.species), length, max_step)

    def feedback_rate(self, t: Numbers, density: ByCell, averaged: ByCell) -> Array:
        """Estimate how fast the field reacts to a change in itself, or grows. This limits a step.

        It stands in for the spectral radius of the reaction's Jacobian, which is probed in two
        directions: all species rise together, or they rise and fall by turns. A cell counts by its
        share of the species' highest density.
        """

        def response_to(signs: Array) -> Array:
            tangents = signs * density, signs * averaged
            (rate, inflow), (change, inflow_change) = jax.jvp(
                partial(self.reaction, t), (density, averaged), tangents
            )
            if inflow is not None and inflow_change is not None:
                # What feeds a species counts once that species has some of its own.
                change += inflow_change / (density + jnp.abs(inflow / rate) + float_info().tiny)
            return jnp.maximum(rate, jnp.where(jnp.isfinite(change), jnp.abs(change), 0))

        if self.signed.any():
            speed = self._feedback_by_jacobian(t, density, averaged)
            density = jnp.where(self.signed, 1, density)
        else:
            by_turns = (-1.0) ** np.arange(len(density))[:, None]
            speed = jnp.maximum(response_to(jnp.ones(())), response_to(jnp.asarray(by_turns)))
        highest = density.max(axis=1)
        weighted = jnp.where(density > 0, speed * density, 0).max(axis=1)
        return (weighted / jnp.where(highest > 0, highest, 1)).max()

    def _feedback_by_jacobian(self, t: Numbers, density: ByCell, averaged: ByCell) -> ByCell:
        """Return the greater of each species' rate and √(Σ_j |J_ij J_ji|), in each cell.

        The products are its feedback loops through one variable. They need no scale for a change,
        and a signed variable has none when it is at 0.
        """

        def jacobian_column(direction: Array) -> Array:
            tangents = tuple(direction[:, :, None] * jnp.ones_like(density))
            _, (rate_change, inflow_change) = jax.jvp(
                partial(self.reaction, t), (density, averaged), tangents
            )
            change = density * rate_change + (0 if inflow_change is None else inflow_change)
            return jnp.where(jnp.isfinite(change), jnp.abs(change), 0)

        count = len(density)
        # One direction for each local density, and then one for each average.
        columns = jax.lax.map(jacobian_column, jnp.eye(2 * count).reshape(-1, 2, count))
        jacobian = columns[:count] + columns[count:]
        loops = jnp.sqrt((jacobian * jacobian.swapaxes(0, 1)).sum(axis=0))
        rate, _ = self.reaction(t, density, averaged)
        return jnp.maximum(rate, loops)

    def changes_in_time(self) -> bool:
        """Whether the model may depend on the time. If so, no steady state is final."""
        model = self.space.model
        return isinstance(model, Scheduled) or reads_time(model, len(self.space.species))

    def may_drain(self) -> bool:
        """Whether an inflow may be negative, and so take from a species where there is none."""
        count, model = len(self.space.species), self.space.model
        if type(unscheduled(model)) in (Community, Competition):
            return False
        x, n = jnp.ones(self.grid.dimensions), jnp.ones(count)
        _, inflow = eqx.filter_eval_shape(growth_in_space, model, n[0], x, n, n)
        return inflow is not None

    def fits_one_kernel(self) -> bool:
        """Whether a step is plain arithmetic, with no FFT, so that `as_one_kernel` can take it."""
        count, model = len(self.space.species), self.space.model
        return isinstance(self.average, WindowSums) and is_arithmetic(
            lambda x: growth_in_space(model, x, x[None], *[jnp.full(count, x)] * 2)
        )

    def out_of_bounds(self) -> Bool[Array, " species"]:
        """Mark the species whose numbers would have been refused, had they not been traced."""
        space = self.space
        least = jnp.minimum(space.range, space.diffusion)
        if space.supply is not None:
            least = jnp.minimum(least, space.supply)
        return ~((least >= 0) & (space.range <= self.grid.longest_range))


class FrozenGrowth(NamedTuple):
    """Growth for a duration, with the rate and the inflow held constant.

    It is the state of `Splitting`: the second half of one step is also the first half of the next.
    """

    rate: Array
    inflow: Array | None
    duration: Array
    factor: Array
    """exp(rate × duration)."""

    @staticmethod
    def of(rate: Array, inflow: Array | None, duration: ArrayLike = 0.0) -> "FrozenGrowth":
        duration = jnp.asarray(duration, rate.dtype)
        return FrozenGrowth(rate, inflow, duration, _rational_exp(_exponent(rate, duration)))

    def apply(self, density: ByCell) -> ByCell:
        """Return the solution of dz/dt = rate z + inflow after the duration, from this density."""
        if self.inflow is None:
            return density * self.factor
        exponent = _exponent(self.rate, self.duration)
        small = jnp.abs(exponent) < _SERIES_LIMIT
        series = 1 + exponent / 2 * (1 + exponent / 3 * (1 + exponent / 4))
        # φ₁(x) = (eˣ − 1) / x, as in any exponential integrator.
        phi = jnp.where(small, series, (self.factor - 1) / jnp.where(small, 1, exponent))
        return density * self.factor + self.inflow * self.duration * phi


class Splitting(diffrax.AbstractAdaptiveSolver):
    """The diffrax solver for fields, which keeps every density non-negative.

    It is Strang splitting: half a step of growth, a step of diffusion, and the other half of the
    growth. It is of second order, and the default of `spread`. Growth multiplies and diffusion has
    positive weights, so no density turns negative at any step. The second half takes its rate from
    a prediction made with the first, so a step needs one nonlocal average. It is stable while the
    step times the fastest feedback of the reaction is below 1.

    For a `diffrax.diffeqsolve` of your own, the term is `ode_term(model)`, and y has shape
    (species, cells), or in a plane (species, x, y).

    Examples:
        One step of 0.1 from a flat start. Species 1 grows at first at 1 − 15 / 100 = 0.85.

        >>> import lvjax as lv
        >>> import jax.numpy as jnp
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> solver, term = lv.Splitting(), lv.ode_term(lv.Spatial(model, length=8))
        >>> y0 = jnp.full((2, 8), 10.0)
        >>> state = solver.init(term, 0.0, 0.1, y0, None)
        >>> y1, *_ = solver.step(term, 0.0, 0.1, y0, None, state, False)
        >>> print(y1[:, 0].round(1))
        [10.9 10.7]
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @staticmethod
    def term(model: FieldModel) -> diffrax.ODETerm:
        """Return the equation of a `Spatial` or a `NicheField`, as `ode_term` gives it."""
        return diffrax.ODETerm(FieldEquation(prepare(check_field_model(model))))

    def order(self, terms: PyTree) -> int:
        """Return the order of convergence in the step, which is 2."""
        return 2

    def init(
        self,
        terms: PyTree,
        t0: Numbers,
        t1: Numbers,
        y0: Float[Numbers, "species ..."],
        args: PyTree,
    ) -> FrozenGrowth:
        """Return the solver's state for a first step: the growth rates at `t0` and `y0`."""
        equation = _equation_in(terms)
        density = y0.reshape(len(y0), -1)
        return FrozenGrowth.of(*equation.reaction(t0, density, equation.average(density)))

    def func(self, terms: PyTree, t0: Numbers, y0: Array, args: PyTree) -> Array:
        """Return ∂y/∂t at `t0` and `y0`."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Numbers,
        t1: Numbers,
        y0: Array,
        args: PyTree,
        solver_state: FrozenGrowth,
        made_jump: Numbers,
    ) -> tuple[Array, Array, dict[str, Array], FrozenGrowth, diffrax.RESULTS]:
        """Step from `t0` to `t1`.

        As any diffrax solver does, it returns the new y, an estimate of its error, the data for
        interpolation, the solver's state and a result code.
        """
        equation = _equation_in(terms)
        h = terms.contr(t0, t1)
        previous = solver_state
        if made_jump is not False:
            previous = jax.lax.cond(
                made_jump, lambda: self.init(terms, t0, t1, y0, args), lambda: solver_state
            )
        # Equal steps differ by the rounding of their ends, and share the last one's factor.
        same_length = jnp.abs(h / 2 - previous.duration) <= 2 * float_info().eps * jnp.abs(t1)
        first_half = jax.lax.cond(
            same_length & (h * previous.duration > 0),
            lambda: previous,
            lambda: FrozenGrowth.of(previous.rate, previous.inflow, h / 2),
        )
        diffused = equation.diffuse(equation.grow(first_half, y0.reshape(len(y0), -1)), h)
        predicted = equation.grow(first_half, diffused)
        rate, inflow = equation.reaction(t1, predicted, equation.average(predicted))
        second_half = FrozenGrowth.of(rate, inflow, h / 2)
        y1 = equation.grow(second_half, diffused).reshape(y0.shape)
        error = y1 - predicted.reshape(y0.shape)
        return y1, error, {"y0": y0, "y1": y1}, second_half, diffrax.RESULTS.successful


def splitting_error(
    equation: FieldEquation, density: ByCell, growth: FrozenGrowth, step: Array
) -> ByCell:
    """Return how much a step changes if growth and diffusion swap places, at frozen rates."""
    grow = partial(equation.grow, FrozenGrowth.of(growth.rate, growth.inflow, step / 2))
    swapped = equation.diffuse(grow(grow(equation.diffuse(density, step / 2))), step / 2)
    return grow(equation.diffuse(grow(density), step)) - swapped


def _equation_in(terms: PyTree) -> FieldEquation:
    """Return the equation inside a diffrax term, or refuse a term that is not a field's."""
    while hasattr(terms, "term"):  # diffeqsolve wraps it
        terms = terms.term
    equation = getattr(terms, "vector_field", None)
    if not isinstance(equation, FieldEquation):
        raise InputError("Splitting solves fields only. Give it the ode_term of one.")
    return equation


def _exponent(rate: Array, duration: Array) -> Array:
    """Return rate × duration, kept finite.

    A rate of −inf, as for a predator with no prey, times a duration of 0 must be 0.
    """
    fastest = _LARGEST_EXPONENT / jnp.maximum(jax.lax.stop_gradient(jnp.abs(duration)), 1e-30)
    return clip_magnitude(rate, fastest) * duration


def _rational_exp(x: Array) -> Array:
    """Approximate eˣ by the fourth power of a Taylor polynomial at |x| / 4, or by its inverse.

    That is positive and rising, within 3e-5 |x|⁵ of eˣ in relative terms, and a few times faster.
    """
    quarter = jnp.where(x >= 0, x, -x) / 4
    of_size = (1 + quarter * (1 + quarter * (1 / 2 + quarter * (1 / 6 + quarter / 24)))) ** 4
    return jnp.where(x >= 0, of_size, 1 / of_size)
