"""A model with switches that its abundances set off: held on one side of each, or sliding along it.

Within a step no mode changes, so the rate is smooth. The step ends where a margin reaches 0. If the
flow beyond leads straight back, the run slides along that **surface**, with the mixture of the two
rates that keeps it there (Filippov's). It leaves when the share of either falls to 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._precision import float_info
from ..hints import any_in_batch
from ..models import Kinetics, rate_method, with_field
from ..programs import SidedResult, SwitchLayout, evaluate_on_sides, switch_layout
from ..solving import digits, exact_step, generic_numbers, matmul, present_block, stop_gradients


class Sides(NamedTuple):
    """By switch."""

    modes: Array
    others: Array
    """For one that the run slides along, the mode on its other side."""
    surfaces: Array
    """A row for each surface that it may slide along, marking the switches that lie on it."""
    crossed: Array
    """The switch at which the last step ended, or −1."""

    @property
    def sliding(self) -> Array:
        """By surface."""
        return self.surfaces.any(axis=1)


class _Balance(NamedTuple):
    """By surface: what crossing it does to the rate, and how its margin moves."""

    rate: Array
    changes: Array
    speeds: Array
    """Under `rate`, which is that of the modes."""
    response: Array
    """What each change adds to each speed."""
    margins: Array


def _slack() -> float:
    """A margin within this share of its size is 0, but for rounding."""
    return digits(0.75)


def switched(kinetics: Kinetics, count: int, conditions: Any = None) -> Kinetics:
    """A `Switched`, if the model or some further function of time and abundances has a switch."""
    found = Switched(kinetics.model, kinetics.form, conditions, SwitchLayout((), (), False), None)
    layout = switch_layout(found.both, count)
    if not layout.jumps and conditions is None:
        return kinetics
    return Switched(kinetics.model, kinetics.form, conditions, layout, None)


class Switched(Kinetics):
    """With no `sides`, it is the model as it was written."""

    conditions: Any
    layout: SwitchLayout = eqx.field(static=True)
    sides: Sides | None

    def on(self, sides: Sides | None) -> Self:
        return with_field(self, ("sides",), sides)

    def both(self, t: Array, n: Array) -> tuple[Array, Array]:
        """The model's rate, and which of the conditions hold."""
        rate = jnp.asarray(rate_method(self.model, whole=self.form.whole)(t, n), n.dtype)
        return rate, jnp.zeros(0, bool) if self.conditions is None else self.conditions(t, n)

    def read(self, t: Array, n: Array) -> SidedResult:
        return evaluate_on_sides(self.both, t, n, None if self.sides is None else self.sides.modes)

    def untied(self, t: Array, n: Array) -> Array:
        """`n`; or a point a hair away, if its modes are those of neither side of a switch.

        That is so where N < 60 and N > 60 are both false.
        """
        self, t, n = stop_gradients((self.on(None), t, n))
        points = n * (1 + digits(0.8) * np.outer([0, 1, -1], _ways(len(n))[0, :-1]))
        modes = jax.vmap(lambda n: self.read(t, n).modes)(points)
        return jnp.where((modes[1:] == modes[0]).all(axis=1).any(), n, points[1])

    def first_sides(self, t: Array, n: Array) -> Sides:
        modes = stop_gradients(self.on(None).read(t, self.untied(t, n)).modes)
        surfaces = jnp.zeros((min(sum(self.layout.jumps), len(n)), len(modes)), bool)
        return Sides(modes, modes, surfaces, jnp.int32(-1))

    def given(self, t: Any, n: Array) -> Array:
        if self.sides is None:
            return super().given(t, n)
        t = jnp.asarray(t, n.dtype)

        def sliding() -> Array:
            balance = self._balance(t, n)
            pushes = self._shares(balance, self._sides.sliding)[:, None] * balance.changes
            rate = balance.rate + pushes.sum(axis=0)
            # A species that is held at one level must not drift by rounding.
            noise = 8 * float_info().eps * jnp.abs(pushes).sum(axis=0)
            return rate - stop_gradients(jnp.where(jnp.abs(rate) < noise, rate, 0))

        return self._if_sliding(sliding, lambda: self._rate(t, n, self._sides.modes, True))

    def shares(self, t: Array, n: Array) -> Array:
        """For each surface, that of its other side in the mixture; ½ where there is none."""
        half = jnp.full(len(sliding := self._sides.sliding), 0.5)
        return self._if_sliding(
            lambda: jnp.where(sliding, self._shares(self._balance(t, n), sliding), half),
            lambda: half,
        )

    def heights(self, t: Array, n: Array) -> Callable[[Array, Array], Array]:
        """For a step that starts here: what stays positive for as long as the sides hold.

        The first entries are by switch. A run that starts a hair past an edge may go no further.
        """
        margins, slopes = stop_gradients(self._measured(t, n))
        lift = _slack() * jnp.abs(slopes).sum(axis=0) - jnp.minimum(margins, 0)
        free = ~self._sides.surfaces.any(axis=0) & jnp.isfinite(lift)

        def heights(t: Array, n: Array) -> Array:
            shares, margins = self.shares(t, n), self.read(t, n).margins
            margins = jnp.where(free & (margins < jnp.inf), margins + lift, 1)
            return jnp.concatenate([margins, shares + 2 * _slack(), 1 + 2 * _slack() - shares])

        return heights

    def settled(
        self, before: tuple[Array, Array], after: tuple[Array, Array], crossed: Array
    ) -> Sides:
        """The sides once a switch has been `crossed`, if one has, or the state has jumped.

        Each pair is a time and abundances. A switch whose margin did not jump keeps its mode.
        """
        self, before, after = stop_gradients((self, before, after))
        margins, slopes = self._measured(*before)
        reached = _on_one_surface(margins, slopes, crossed) & (crossed >= 0)
        beyond = self.read(*before).beyond
        sides = self._entered(reached, beyond)._replace(crossed=crossed.astype(jnp.int32))
        slack = _slack() * jnp.nan_to_num(jnp.abs(slopes), posinf=0).sum(axis=0)
        on_edge = reached | sides.surfaces.any(axis=0)
        slack += jnp.where(on_edge, 2 * jnp.abs(margins) + float_info().tiny, 0)

        def kept(place: slice, now: Array) -> Array:
            return jnp.abs(now - margins[place]) < slack[place]

        def read_again(sides: Sides) -> Sides:
            found = evaluate_on_sides(self.both, *after, sides.modes, kept)
            same = (found.modes == sides.modes) & kept(slice(None), found.margins)
            return sides._replace(modes=found.modes, surfaces=sides.surfaces & same)

        if not len(sides.surfaces):
            return read_again(sides)
        return jax.lax.while_loop(
            lambda state: state[1],
            lambda state: self.on(read_again(state[0]))._released(*after),
            (sides, jnp.bool_(True)),
        )[0]

    def correction(self, t: Array, n: Array) -> Array:
        """The small change of log abundances that puts a sliding run back on its surfaces."""

        def sliding() -> Array:
            balance, sliding = self._balance(t, n), self._sides.sliding
            change = matmul(
                self._shares(balance._replace(speeds=balance.margins), sliding), balance.changes
            )
            change = change / jnp.where(n > 0, n, 1) if self.form.whole else change
            return jnp.where((jnp.abs(change) < 0.01).all() & (n > 0), change, 0)

        return self._if_sliding(sliding, lambda: jnp.zeros_like(n))

    def saltation(self, later: Sides, t: Array, n: Array) -> Array:
        """What becomes of a small push at the end of a step, after which the sides are `later`."""
        new, unit = self.on(later), jnp.eye(len(n))
        old_flow, new_flow = self.change(t, n), new.change(t, n)
        by_time, normal = jax.grad(lambda t, n: self.read(t, n).margins[later.crossed], (0, 1))(
            t, n
        )
        speed = by_time + normal @ old_flow
        jump = jnp.outer(new_flow - old_flow, normal / speed)
        jump = unit + jnp.where((later.crossed >= 0) & (speed < 0), jump, 0)

        def flattened() -> Array:
            balance, leaders = new._balance(t, n), jnp.argmax(later.surfaces, axis=1)
            normals = jax.jacfwd(lambda n: new.read(t, n).margins[leaders])(n)
            pulls = jax.vmap(lambda x: new._shares(balance._replace(speeds=x), later.sliding), 1, 1)
            return matmul(unit + matmul(new._flow(balance.changes, n).T, pulls(normals)), jump)

        return new._if_sliding(flattened, lambda: jump)

    @property
    def _sides(self) -> Sides:
        assert self.sides is not None
        return self.sides

    def _if_sliding(self, sliding: Callable[[], Array], otherwise: Callable[[], Array]) -> Array:
        if not len(self._sides.surfaces):
            return otherwise()
        return jax.lax.cond(any_in_batch(self._sides.surfaces.any()), sliding, otherwise)

    def _rate(self, t: Array, n: Array, modes: Array, kept: Any) -> Array:
        """With those switches held that are `kept`.

        Where that has no value the step is rejected, until it goes only just past the switch. There
        the model is taken as it was written.
        """

        def rate(kept: Any, t: Array, n: Array) -> Array:
            flags = jnp.broadcast_to(kept, modes.shape)
            test = None if kept is True else lambda place, _: flags[place]
            return evaluate_on_sides(self.both, t, n, modes, test).results[0]

        if self.layout.restricted:
            margins, slopes = stop_gradients(self._measured(t, n))
            close = (margins >= -digits(0.33) * jnp.abs(slopes).sum(axis=0)) | (margins == jnp.inf)
            kept = kept & ~(
                close.all() & (jnp.isnan(stop_gradients(rate(kept, t, n))) & (n > 0)).any()
            )
        return self._evaluated(lambda t, n: rate(kept, t, n), t, n)

    def _flow(self, rate: Array, n: Array) -> Array:
        rate = jnp.where(jnp.isfinite(rate), rate, 0)
        return rate if self.form.whole else n * rate

    def _balance(self, t: Array, n: Array) -> _Balance:
        modes, others, surfaces, _ = self._sides
        rate, leaders = self._rate(t, n, modes, True), jnp.argmax(surfaces, axis=1)
        nested = np.array(self.layout.nested)
        kept = ~nested | surfaces.any(axis=0) if nested.any() else True
        beyond = jax.vmap(lambda on: self._rate(t, n, jnp.where(on, others, modes), kept))(surfaces)
        changes = jnp.where(jnp.isfinite(beyond - rate), beyond - rate, 0)

        def moved(time: Array, flow: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t, n: self.read(t, n).margins[leaders], (t, n), (time, flow))

        times = jnp.zeros(len(surfaces) + 1, t.dtype).at[0].set(1)
        margins, speeds = jax.vmap(moved)(times, self._flow(jnp.vstack([rate, changes]), n))
        return _Balance(rate, changes, speeds[0], speeds[1:].T, margins[0])

    def _shares(self, balance: _Balance, sliding: Array) -> Array:
        """Those that bring the speeds to 0."""
        matrix = present_block(balance.response, sliding)
        return -exact_step(matrix, jnp.where(sliding, balance.speeds, 0))

    def _measured(self, t: Array, n: Array) -> tuple[Array, Array]:
        """The margins, and their slopes in two irregular directions, which give them a size."""

        def along(way: Array) -> tuple[Array, Array]:
            changes = 1e-2 * way[-1] * t, way[:-1] * n
            return jax.jvp(lambda t, n: self.read(t, n).margins, (t, n), changes)

        margins, slopes = jax.vmap(along)(jnp.asarray(_ways(len(n))))
        return margins[0], slopes

    def _entered(self, reached: Array, beyond: Array) -> Sides:
        """A jump is taken as a surface to slide along, until `_released` finds that it is none."""
        sides = self._sides
        vacant = ~sides.sliding & (jnp.cumsum(~sides.sliding) == 1)
        surfaces = vacant[:, None] & reached & (reached & np.array(self.layout.jumps, bool)).any()
        return sides._replace(
            modes=jnp.where(reached & ~surfaces.any(axis=0), beyond, sides.modes),
            others=jnp.where(reached, beyond, sides.others),
            surfaces=sides.surfaces | surfaces,
        )

    def _released(self, t: Array, n: Array) -> tuple[Sides, Array]:
        """Without the surface that is furthest from holding the run; and whether there was one."""
        sides = self._sides

        def release() -> tuple[Array, Array]:
            balance = self._balance(t, n)
            weak = sides.sliding & ~(jnp.diag(balance.response) > 0)
            shares = self._shares(balance, sides.sliding & ~weak)
            excess = jnp.where(weak | jnp.isnan(shares), jnp.inf, jnp.maximum(-shares, shares - 1))
            excess = jnp.where(sides.sliding, excess, 0)
            gone = (jnp.arange(len(excess)) == jnp.argmax(excess)) & (excess > _slack())
            return gone, gone & jnp.where(excess < jnp.inf, shares > 1, ~(balance.speeds > 0))

        none = jnp.zeros_like(sides.sliding)
        gone, crosses = self._if_sliding(
            lambda: jnp.stack(release()), lambda: jnp.stack([none] * 2)
        )
        modes = jnp.where(
            (sides.surfaces & crosses[:, None]).any(axis=0), sides.others, sides.modes
        )
        return sides._replace(modes=modes, surfaces=sides.surfaces & ~gone[:, None]), gone.any()


def _ways(count: int) -> np.ndarray:
    """Two irregular directions, in the log abundances and then the time."""
    return (0.5 + generic_numbers(2, count + 1)) * (-1) ** np.outer([0, 1], np.arange(count + 1))


def _on_one_surface(margins: Array, slopes: Array, which: Array) -> Array:
    """A switch, and those that only say the same again: as far from it, and in the same way."""
    table = jnp.vstack([slopes, margins]) / jnp.abs(slopes).sum(axis=0)
    same = (jnp.abs(table - table[:, which, None]) < digits(0.6)).all(axis=0)
    # At an abundance of 0 there is no slope, and no margin either.
    empty = (margins == 0) & (slopes == 0).all(axis=0)
    return same | (empty & empty[which]) | (jnp.arange(len(margins)) == which)
