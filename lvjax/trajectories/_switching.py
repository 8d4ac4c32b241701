"""A model with switches that its abundances set off, integrated as a Filippov system.

A switch is a jump such as `N > 60`, or a kink such as `max`. Its **mode** says which formula holds,
and its **margin** is positive while that mode is the true one. Within a step no mode changes, so
the rate is smooth. The step ends where a margin reaches 0.

If the flow beyond leads straight back, the run **slides** along that **surface**. Its rate is then
the convex combination of those on the two sides that keeps it there, in which the far side has a
**weight**. The slide ends when that weight reaches 0 or 1.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._precision import Tolerance, float_info
from .._types import Numbers
from ..hints import any_in_batch
from ..models import Kinetics, TriggerConditions, rate_method, with_field
from ..programs import SidedResult, SwitchLayout, evaluate_on_sides, switch_layout
from ..solving import exact_step, generic_numbers, matmul, present_block, stop_gradients

# A margin within this fraction of its scale is 0 but for rounding, and a weight within this of 0 or
# 1 is there: 1.8e-12 in 64 bits.
_ON_SURFACE = Tolerance(0.75)
# The relative move that takes a point off a tie, and is still on the surface: 3.0e-13.
_TIE_BREAK = Tolerance(0.8)
# A margin that is negative by less than this fraction of its scale is only just past: 6.8e-6.
_JUST_PAST = Tolerance(0.33)
# Two switches whose scaled margins and slopes agree this well lie on one surface: 4.1e-10.
_SAME_SURFACE = Tolerance(0.6)
# A larger change of log abundance is no mere drift off a surface, and is not corrected.
_LARGEST_CORRECTION = 0.01


class Sides(NamedTuple):
    """The side of each switch that a run is held on, and the surfaces that it slides along."""

    modes: Float[Array, " switches"]
    other_modes: Float[Array, " switches"]
    """For a switch that the run slides along, the mode on its far side."""
    surfaces: Bool[Array, "slots switches"]
    """A row for each surface that it may slide along, marking the switches that lie on it."""
    crossed: Int[Array, ""]
    """The switch at which the last step ended, or −1."""

    @property
    def sliding(self) -> Bool[Array, " slots"]:
        """For each row of `surfaces`, whether the run slides along it."""
        return self.surfaces.any(axis=1)


class _SlidingSystem(NamedTuple):
    """The linear system for the weights of a slide: speeds + response @ weights = 0."""

    rate: Float[Array, " species"]
    """The rate with the modes that are held."""
    rate_jumps: Float[Array, "slots species"]
    """What crossing each surface adds to that rate."""
    speeds: Float[Array, " slots"]
    """How fast each surface's margin changes under `rate`."""
    response: Float[Array, "slots slots"]
    """What the jump of each column adds to the speed of each row."""
    margins: Float[Array, " slots"]

    def weights(self, sliding: Array) -> Float[Array, " slots"]:
        """Return the weights of the jumps that bring the `sliding` surfaces' speeds to 0."""
        matrix = present_block(self.response, sliding)
        return -exact_step(matrix, jnp.where(sliding, self.speeds, 0))


def with_switches(
    kinetics: Kinetics, count: int, conditions: TriggerConditions | None = None
) -> Kinetics:
    """Return a `SwitchedKinetics` if the model has a switch, or there are triggers' `conditions`.

    Otherwise return `kinetics` itself. `count` is the number of species.
    """
    no_layout = SwitchLayout((), (), False)
    # The layout is found by tracing this model, which so far has none.
    provisional = SwitchedKinetics(kinetics.model, kinetics.form, conditions, no_layout, None)
    layout = switch_layout(provisional.rate_and_conditions, count)
    if not layout.jumps and conditions is None:
        return kinetics
    return SwitchedKinetics(kinetics.model, kinetics.form, conditions, layout, None)


class SwitchedKinetics(Kinetics):
    """A model that is held on `sides` of its switches. With None, it is the model as written."""

    conditions: TriggerConditions | None
    """The conditions of the run's triggers, whose switches are located with the model's own."""
    layout: SwitchLayout = eqx.field(static=True)
    sides: Sides | None

    def on(self, sides: Sides | None) -> Self:
        """Return the model held on these sides."""
        return with_field(self, ("sides",), sides)

    def rate_and_conditions(self, t: Array, n: Array) -> tuple[Array, Array]:
        """Return the model's rate as it was written, and which of the conditions hold."""
        rate = jnp.asarray(rate_method(self.model, whole=self.form.whole)(t, n), n.dtype)
        return rate, jnp.zeros(0, bool) if self.conditions is None else self.conditions(t, n)

    def evaluate(self, t: Array, n: Array) -> SidedResult:
        """Evaluate `rate_and_conditions` with the modes held, and return the margins too."""
        modes = None if self.sides is None else self.sides.modes
        return evaluate_on_sides(self.rate_and_conditions, t, n, modes)

    def break_tie(self, t: Array, n: Float[Array, " species"]) -> Float[Array, " species"]:
        """Return `n`; or a point beside it, if its modes are those of neither side of a switch.

        That is so where N < 60 and N > 60 are both false.
        """
        self, t, n = stop_gradients((self.on(None), t, n))
        direction = _irregular_directions(len(n))[0, :-1]
        points = n * (1 + _TIE_BREAK() * np.outer([0, 1, -1], direction))
        modes = jax.vmap(lambda n: self.evaluate(t, n).modes)(points)
        return jnp.where((modes[1:] == modes[0]).all(axis=1).any(), n, points[1])

    def first_sides(self, t: Array, n: Float[Array, " species"]) -> Sides:
        """Return the sides at the start of a run, which slides along nothing yet."""
        modes = stop_gradients(self.on(None).evaluate(t, self.break_tie(t, n)).modes)
        # Only a jump can hold a run, and no more of them at once than there are species.
        slots = min(sum(self.layout.jumps), len(n))
        return Sides(modes, modes, jnp.zeros((slots, len(modes)), bool), jnp.int32(-1))

    def defining_rate(self, t: Numbers, n: Array) -> Array:
        """Return `f` or `dndt` on the sides held; or in a slide, Filippov's combination."""
        if self.sides is None:
            return super().defining_rate(t, n)
        t = jnp.asarray(t, n.dtype)

        def while_sliding() -> Array:
            system = self._sliding_system(t, n)
            terms = system.weights(self._sides.sliding)[:, None] * system.rate_jumps
            rate = system.rate + terms.sum(axis=0)
            # A species that is held at one level must not drift by rounding.
            rounding = 8 * float_info().eps * jnp.abs(terms).sum(axis=0)
            return rate - stop_gradients(jnp.where(jnp.abs(rate) < rounding, rate, 0))

        return self._if_sliding(while_sliding, lambda: self._rate(t, n, self._sides.modes, True))

    def event_functions(self, t: Array, n: Array) -> Callable[[Array, Array], Array]:
        """For a step that starts here, return what stays positive for as long as the sides hold.

        That is a function of t and n. It gives the margin of each switch; then the weight of each
        surface; and then 1 − each weight.
        """
        margins, slopes = stop_gradients(self._margins_and_slopes(t, n))
        # A run that starts just past an edge has its margin raised above 0, and may go no further.
        offset = _ON_SURFACE() * jnp.abs(slopes).sum(axis=0) - jnp.minimum(margins, 0)
        crossable = ~self._sides.surfaces.any(axis=0) & jnp.isfinite(offset)

        def heights(t: Array, n: Array) -> Array:
            weights = self._weights(t, n)
            margins = self.evaluate(t, n).margins
            margins = jnp.where(crossable & (margins < jnp.inf), margins + offset, 1)
            slack = 2 * _ON_SURFACE()
            return jnp.concatenate([margins, weights + slack, 1 + slack - weights])

        return heights

    def sides_after(
        self, before: tuple[Array, Array], after: tuple[Array, Array], crossed: Int[Array, ""]
    ) -> Sides:
        """Return the sides after an event: a switch that was `crossed`, or a jump of the state.

        `before` and `after` are each a time and abundances, on either side of the event. A switch
        whose margin did not jump between them keeps its mode.
        """
        self, before, after = stop_gradients((self, before, after))
        time, n = after
        margins, slopes = self._margins_and_slopes(*before)
        reached = _on_same_surface(margins, slopes, crossed) & (crossed >= 0)
        beyond = self.evaluate(*before).beyond
        sides = self._enter(reached, beyond)._replace(crossed=crossed.astype(jnp.int32))
        slack = _ON_SURFACE() * jnp.nan_to_num(jnp.abs(slopes), posinf=0).sum(axis=0)
        on_edge = reached | sides.surfaces.any(axis=0)
        slack += jnp.where(on_edge, 2 * jnp.abs(margins) + float_info().tiny, 0)

        def is_continuous(switches: slice, new_margins: Array) -> Array:
            return jnp.abs(new_margins - margins[switches]) < slack[switches]

        def reread_modes(sides: Sides) -> Sides:
            """A switch whose margin jumped takes its true mode, and leaves its surface."""
            new = evaluate_on_sides(self.rate_and_conditions, time, n, sides.modes, is_continuous)
            same = (new.modes == sides.modes) & is_continuous(slice(None), new.margins)
            return sides._replace(modes=new.modes, surfaces=sides.surfaces & same)

        def release_next(state: tuple[Sides, Array]) -> tuple[Sides, Array]:
            return self.on(reread_modes(state[0]))._release_one(time, n)

        if not len(sides.surfaces):
            return reread_modes(sides)
        # Release one surface at a time, until all that are left hold the run.
        return jax.lax.while_loop(lambda state: state[1], release_next, (sides, jnp.bool_(True)))[0]

    def drift_correction(self, t: Array, n: Array) -> Float[Array, " species"]:
        """Return the small change of log abundances that puts a slide back on its surfaces."""

        def while_sliding() -> Array:
            system = self._sliding_system(t, n)
            sliding = self._sides.sliding
            # One Newton step on the margins, along the jumps of the rate.
            change = matmul(
                system._replace(speeds=system.margins).weights(sliding), system.rate_jumps
            )
            if self.form.whole:
                change = change / jnp.where(n > 0, n, 1)
            return jnp.where((jnp.abs(change) < _LARGEST_CORRECTION).all() & (n > 0), change, 0)

        return self._if_sliding(while_sliding, lambda: jnp.zeros_like(n))

    def saltation(
        self, later: Sides, t: Float[Array, ""], n: Float[Array, " species"]
    ) -> Float[Array, "species species"]:
        """Return the saltation matrix at the end of a step, after which the sides are `later`.

        It maps a small perturbation of the abundances across the switch. If the run then slides, it
        also projects the perturbation on the surfaces.
        """
        new = self.on(later)
        identity = jnp.eye(len(n))
        old_flow = self.change(t, n)
        new_flow = new.change(t, n)

        def crossed_margin(t: Array, n: Array) -> Array:
            return self.evaluate(t, n).margins[later.crossed]

        by_time, normal = jax.grad(crossed_margin, (0, 1))(t, n)
        speed = by_time + normal @ old_flow
        jump = jnp.outer(new_flow - old_flow, normal / speed)
        matrix = identity + jnp.where((later.crossed >= 0) & (speed < 0), jump, 0)

        def with_projection() -> Array:
            system = new._sliding_system(t, n)
            first_switches = jnp.argmax(later.surfaces, axis=1)
            normals = jax.jacfwd(lambda n: new.evaluate(t, n).margins[first_switches])(n)
            weights_for = jax.vmap(lambda x: system._replace(speeds=x).weights(later.sliding), 1, 1)
            projection = identity + matmul(
                new._as_dndt(system.rate_jumps, n).T, weights_for(normals)
            )
            return matmul(projection, matrix)

        return new._if_sliding(with_projection, lambda: matrix)

    @property
    def _sides(self) -> Sides:
        assert self.sides is not None
        return self.sides

    def _if_sliding(self, sliding: Callable[[], Array], otherwise: Callable[[], Array]) -> Array:
        """Branch on whether any run of a batch slides, so `sliding` must be right for all."""
        if not len(self._sides.surfaces):
            return otherwise()
        return jax.lax.cond(any_in_batch(self._sides.surfaces.any()), sliding, otherwise)

    def _rate(self, t: Array, n: Array, modes: Array, held: Numbers | bool) -> Array:
        """Return the rate with the `held` switches in these modes, and the rest in their true ones.

        Past its switch a formula may have no value, as a square root has none. Then the step is
        rejected, until it goes only just past. There the model is taken as it was written.
        """

        def rate(held: Numbers | bool, t: Array, n: Array) -> Array:
            flags = jnp.broadcast_to(held, modes.shape)
            is_held = None if held is True else lambda switches, _: flags[switches]
            return evaluate_on_sides(self.rate_and_conditions, t, n, modes, is_held).results[0]

        if self.layout.restricted:
            margins, slopes = stop_gradients(self._margins_and_slopes(t, n))
            close = (margins >= -_JUST_PAST() * jnp.abs(slopes).sum(axis=0)) | (margins == jnp.inf)
            all_close = close.all()
            undefined = (jnp.isnan(stop_gradients(rate(held, t, n))) & (n > 0)).any()
            held = held & ~(all_close & undefined)
        return self._evaluated(lambda t, n: rate(held, t, n), t, n)

    def _as_dndt(self, rate: Array, n: Array) -> Array:
        """Turn a rate of the model's own form into dn/dt, with 0 for what is not finite."""
        rate = jnp.where(jnp.isfinite(rate), rate, 0)
        return rate if self.form.whole else n * rate

    def _sliding_system(self, t: Array, n: Array) -> _SlidingSystem:
        modes, other_modes, surfaces, _ = self._sides
        rate = self._rate(t, n, modes, True)
        # The margin of a surface is that of its first switch.
        first_switches = jnp.argmax(surfaces, axis=1)
        # A switch that reads another's mode must follow it across a surface.
        nested = np.array(self.layout.nested)
        held = ~nested | surfaces.any(axis=0) if nested.any() else True

        def rate_beyond(surface: Array) -> Array:
            return self._rate(t, n, jnp.where(surface, other_modes, modes), held)

        beyond = jax.vmap(rate_beyond)(surfaces)
        jumps = jnp.where(jnp.isfinite(beyond - rate), beyond - rate, 0)

        def margins_and_speeds(dt: Array, dn: Array) -> tuple[Array, Array]:
            return jax.jvp(
                lambda t, n: self.evaluate(t, n).margins[first_switches], (t, n), (dt, dn)
            )

        # The first direction is the flow, in which time passes. The others are the jumps.
        dt = jnp.zeros(len(surfaces) + 1, t.dtype).at[0].set(1)
        dn = self._as_dndt(jnp.vstack([rate, jumps]), n)
        margins, speeds = jax.vmap(margins_and_speeds)(dt, dn)
        return _SlidingSystem(rate, jumps, speeds[0], speeds[1:].T, margins[0])

    def _weights(self, t: Array, n: Array) -> Float[Array, " slots"]:
        """Return the weight of each surface's far side, or ½ for a slot that is not in use."""
        sliding = self._sides.sliding
        half = jnp.full(len(sliding), 0.5)
        return self._if_sliding(
            lambda: jnp.where(sliding, self._sliding_system(t, n).weights(sliding), half),
            lambda: half,
        )

    def _margins_and_slopes(
        self, t: Array, n: Array
    ) -> tuple[Float[Array, " switches"], Float[Array, "2 switches"]]:
        """Return the margins, and their slopes in two irregular directions, which give a scale."""

        def along(direction: Array) -> tuple[Array, Array]:
            tangents = 1e-2 * direction[-1] * t, direction[:-1] * n
            return jax.jvp(lambda t, n: self.evaluate(t, n).margins, (t, n), tangents)

        margins, slopes = jax.vmap(along)(jnp.asarray(_irregular_directions(len(n))))
        return margins[0], slopes

    def _enter(self, reached: Array, beyond: Array) -> Sides:
        """Return the sides once some switches are `reached`, whose far modes are `beyond`.

        A kink is simply crossed. A jump is taken for a surface to slide along, in the first vacant
        slot, until `_release_one` finds that it does not hold the run.
        """
        sides = self._sides
        first_vacant = ~sides.sliding & (jnp.cumsum(~sides.sliding) == 1)
        # Switches that are reached together make one surface, if any of them is a jump.
        in_that_slot = first_vacant[:, None] & reached
        surfaces = in_that_slot & (reached & np.array(self.layout.jumps, bool)).any()
        return sides._replace(
            modes=jnp.where(reached & ~surfaces.any(axis=0), beyond, sides.modes),
            other_modes=jnp.where(reached, beyond, sides.other_modes),
            surfaces=sides.surfaces | surfaces,
        )

    def _release_one(self, t: Array, n: Array) -> tuple[Sides, Array]:
        """Drop the surface that is furthest from holding the run, and say whether there was one.

        A surface holds the run if it attracts from both sides, so that its weight is within 0 to 1.
        """
        sides = self._sides

        def choose() -> Array:
            system = self._sliding_system(t, n)
            not_attracting = sides.sliding & ~(jnp.diag(system.response) > 0)
            weights = system.weights(sides.sliding & ~not_attracting)
            excess = jnp.where(
                not_attracting | jnp.isnan(weights), jnp.inf, jnp.maximum(-weights, weights - 1)
            )
            excess = jnp.where(sides.sliding, excess, 0)
            released = (jnp.arange(len(excess)) == jnp.argmax(excess)) & (excess > _ON_SURFACE())
            to_far_side = released & jnp.where(excess < jnp.inf, weights > 1, ~(system.speeds > 0))
            return jnp.stack([released, to_far_side])

        none = jnp.zeros_like(sides.sliding)
        released, to_far_side = self._if_sliding(choose, lambda: jnp.stack([none, none]))
        flipped = (sides.surfaces & to_far_side[:, None]).any(axis=0)
        modes = jnp.where(flipped, sides.other_modes, sides.modes)
        surfaces = sides.surfaces & ~released[:, None]
        return sides._replace(modes=modes, surfaces=surfaces), released.any()


def _irregular_directions(count: int) -> Float[np.ndarray, "2 _"]:
    """Return two directions with no pattern, each in `count` log abundances and then the time."""
    return (0.5 + generic_numbers(2, count + 1)) * (-1) ** np.outer([0, 1], np.arange(count + 1))


def _on_same_surface(margins: Array, slopes: Array, which: Array) -> Bool[Array, " switches"]:
    """Mark the switch `which`, and any whose margin is a multiple of its, as for N > 60 twice."""
    scaled = jnp.vstack([slopes, margins]) / jnp.abs(slopes).sum(axis=0)
    same = (jnp.abs(scaled - scaled[:, which, None]) < _SAME_SURFACE()).all(axis=0)
    # At an abundance of 0 there is no slope, and no margin either.
    empty = (margins == 0) & (slopes == 0).all(axis=0)
    return same | (empty & empty[which]) | (jnp.arange(len(margins)) == which)
