"""One equilibrium of many species, followed through each loss and invasion as its model changes.

This is natural-parameter continuation, in NumPy, since the set of species changes on the way. The
model moves along a path whose parameter, `position`, runs from 0 to 1. Each step is solved by
Newton's method from the last state. A state has `margins`, which stay positive for as long as it is
feasible and resists invasion. Where one changes sign, the event is located, and a species leaves or
joins. After a fold or a loss of stability, a simulation finds the next state.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..._checks import to_numpy
from ..._precision import Tolerance
from ..._types import Numbers
from ...compiling import tuned_jit
from ...solving import first_zero, generic_numbers, newton_in_python
from .._rates.filippov import SlidingRate, with_sliding_states
from .._rates.groups import invasion_at
from .._rates.growth_rate import GrowthRate, Parameters
from .._rates.tolerances import MULTIPLE_ROOT_ERROR, ROUNDING
from .settling import is_stiff, settle

# After a jump, a run finds the next state this far on, where it need not wait for ever.
_STEP_PAST_JUMP = 2e-3
_MOST_EVENTS = 20_000
MOST_INVASIONS = 12
"""How many rounds of invaders are let in, in the search for a state that resists them all."""

# Newton's method stops once a step changes the rates by this share of their terms: 4e-10.
_NEWTON_TOLERANCE = Tolerance(0.6)
# It takes no step at all where the rates are already this small a share of their terms: 1e-15.
_EXACT_RESIDUAL = Tolerance(0.95)
# The leading eigenvalue is lowered by this share of the largest, so that 0 is stable: 5e-14.
_EIGENVALUE_ALLOWANCE = Tolerance(0.85)
# In a model with switches, it is lowered by this share of its own error instead: 0.03.
_SHARE_OF_ERROR = Tolerance(0.1)
# A state is on the border of a switch if it is this near to it, in log abundance: 5e-7.
_ON_BORDER = Tolerance(0.4)
# The shortest step along the path. If that fails too, the branch has ended: 1e-11.
_SHORTEST_STEP = Tolerance(0.7)
# Four times this is the width to which an event is bracketed: 5e-12.
_EVENT_BRACKET = Tolerance(0.72)
# How far past a loss or an invasion the path is taken up again: 8e-10.
_STEP_PAST_EVENT = Tolerance(0.58)
# Where a branch ends, a species is lost if it is under this share of the commonest: 5e-7.
_LOST_SHARE = Tolerance(0.4)
# Unless it has risen during the step by more than this share: 1.5e-8.
_RISE = Tolerance(0.5)
# The model jumps if the rates change by this share of their terms across one bracket: 1e-4.
_JUMP = Tolerance(0.25)


class ModelPath(NamedTuple):
    """A model along a path. Each function takes a position from 0 to 1, and the abundances."""

    terms: Callable[[float, np.ndarray], tuple[np.ndarray, np.ndarray]]
    """Gives the rates, which for the absent are those of invasion, and their Jacobian."""
    run: Callable[[float, np.ndarray], np.ndarray | None]
    """Gives the equilibrium that a run comes to, or None."""
    linear: bool
    barred: Bool[np.ndarray, " species"]
    """The species that may not invade."""
    switches: Callable[[float, np.ndarray], tuple[np.ndarray, float]] | None = None
    """For a model with switches, gives an equilibrium's leading eigenvalue and its `border`."""


class PathState(NamedTuple):
    """An equilibrium at one position along a `ModelPath`."""

    position: float
    """The position, from 0 to 1."""
    abundance: Float[np.ndarray, " species"]
    present: Bool[np.ndarray, " species"]
    margins: Float[np.ndarray, " _"]
    """The state persists while all of these are positive. Each species has one: its abundance, or
    if it is absent, how fast it would decline. The last is 1, until `with_stability` sets it."""
    jacobian: Float[np.ndarray, "species species"]
    """The Jacobian of the per-capita rates."""
    path: ModelPath

    @property
    def meets_a_switch(self) -> bool:
        """Whether the state is at a border collision."""
        switches = self.path.switches
        return bool(switches and abs(switches(self.position, self.abundance)[1]) < _ON_BORDER())

    @property
    def leading_eigenvalue(self) -> complex:
        """The eigenvalue with the greatest real part, among the species present."""
        if self.path.switches and self.present.any():
            return complex(self.path.switches(self.position, self.abundance * self.present)[0])
        values = np.linalg.eigvals(self.log_jacobian) if self.present.any() else np.array([-1.0])
        return values[np.argmax(np.real(values))] - _EIGENVALUE_ALLOWANCE() * np.abs(values).max()

    @property
    def log_jacobian(self) -> Float[np.ndarray, "rows rows"]:
        """The Jacobian by log abundances, among the species present."""
        return self.jacobian[np.ix_(self.present, self.present)] * self.abundance[self.present]

    def perturbed(self) -> Float[np.ndarray, " species"]:
        """Return the abundances a few per cent off, mostly along the leading eigenvector."""
        perturbation = generic_numbers(len(self.present)) / 50 - 0.01
        if self.present.any() and np.isfinite(self.log_jacobian).all():
            values, vectors = np.linalg.eig(self.log_jacobian)
            direction = np.real(vectors[:, np.argmax(np.real(values))] * (1 + 0.3j))
            perturbation[self.present] += 0.05 * direction / direction[np.argmax(np.abs(direction))]
        return self.abundance * (1 + perturbation)

    def with_stability(self) -> "PathState":
        """Return the state, with the rate at which perturbations decay as its last margin."""
        return self._replace(margins=np.append(self.margins[:-1], -self.leading_eigenvalue.real))


class PathEvent(NamedTuple):
    """Something that happens to the state along a path."""

    kind: str
    """`loss`, `invasion`, `fold`, `hopf`, `branch-point` or `border-collision`; or `jump`, where
    the model itself is not continuous."""
    before: PathState
    species: int = -1
    """The index of the species that is lost or invades. Other events have −1."""


class PathHistory(NamedTuple):
    """The result of `follow_state`."""

    stretches: list[list[PathState]]
    """The continuous parts of the branch. The state jumps from each to the next."""
    events: list[PathEvent]
    lost_at: float = np.nan
    """The position past which no state was found; NaN if the end was reached."""


@tuned_jit
def _rates_and_jacobian(rate: GrowthRate, p: Array, n: Array) -> tuple[Array, Array]:
    """Return the rates, which for the absent are those of invasion, and the Jacobian of f."""
    rates, jacobian = rate.with_jacobian(p, n)
    return jnp.where(n == 0, invasion_at(rate, p, n).rates, rates), jacobian


@tuned_jit
def _leading_and_border(rate: SlidingRate, p: Array, n: Array) -> tuple[Array, Array]:
    """Return the leading eigenvalue of an equilibrium, and the value of `SlidingRate.border`."""
    values, noise = rate.eigenvalues(p, n, n != 0)
    return values[0] - _SHARE_OF_ERROR() * noise, rate.border(p, n)


_settle = tuned_jit(settle)


def model_path(rate: GrowthRate, line: Callable[[float], Parameters]) -> ModelPath:
    """Return the `ModelPath` of a rate. `line` gives its `p` at each position from 0 to 1."""
    rate = with_sliding_states(rate)

    def terms(position: float, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return to_numpy(_rates_and_jacobian(rate, line(position), n))

    def run(position: float, n: np.ndarray) -> np.ndarray | None:
        n, found, _ = to_numpy(_settle(rate, line(position), n, is_stiff(rate, line(position), n)))
        return n.astype(float) if found else None

    def switches(position: float, n: np.ndarray) -> tuple[np.ndarray, float]:
        return to_numpy(_leading_and_border(rate, line(position), n))

    barred = np.zeros(len(rate.species), bool)
    return ModelPath(
        terms, run, rate.linear, barred, switches if isinstance(rate, SlidingRate) else None
    )


def solve_state(
    path: ModelPath,
    position: float,
    n: Float[Numbers, " species"],
    present: Bool[Numbers, " species"],
) -> PathState | None:
    """Solve for the equilibrium of the species `present`, by Newton's method from `n`.

    An abundance may come out negative. The result is None if the method fails, or strays far.
    """
    start = np.where(present, n, 0.0)

    def step(n: np.ndarray, _: int) -> tuple[np.ndarray, float, PathState | None]:
        rates, jacobian = path.terms(position, n)
        change = np.zeros(len(n))
        change[present] = -np.linalg.solve(jacobian[np.ix_(present, present)], rates[present])
        moved = n + change
        if not np.isfinite(moved).all():
            return moved, np.nan, None
        effects = jacobian if path.linear else np.nan_to_num(jacobian, posinf=0, neginf=0)
        # How large the terms of each rate are, and how much this step and all steps change them.
        lengths = np.abs([np.maximum(np.abs(moved), np.abs(start)), change, moved - start])
        sizes, by_this_step, by_all_steps = lengths @ np.abs(effects).T
        # Beside a branch point, rounding alone calls for a long step. The rates are 0 all the same.
        if not path.linear and (np.abs(rates) <= _EXACT_RESIDUAL() * sizes)[present].all():
            moved, change, by_this_step = n, 0 * change, 0 * by_this_step
        decline = np.nan_to_num(ROUNDING() * sizes - rates - effects @ change, nan=1.0)
        margins = np.where(present, moved, np.where(path.barred, 1, decline))
        state = PathState(position, moved, present, np.append(margins, 1), jacobian, path)
        if path.linear:
            return moved, 0, state
        # A long way off, it may be another equilibrium.
        far = (by_all_steps > 0.5 * sizes + 1e-3 * sizes.max()).any()
        strayed = far and present.any() and start[present].min() > 0
        return moved, np.nan_to_num(by_this_step / sizes).max(), None if strayed else state

    root = newton_in_python(step, start, tolerance=_NEWTON_TOLERANCE(), steps=12)
    return root.aux if root.converged else None


def stable_state_from(
    path: ModelPath,
    position: float,
    n: Float[Numbers, " species"],
    sizes: Float[Numbers, " species"],
) -> PathState | None:
    """Return the stable, uninvadable equilibrium that runs from `n` come to, or None.

    After each run, any species that can invade comes in, at a thousandth of its entry in `sizes`.
    """
    for _ in range(MOST_INVASIONS):
        end = path.run(position, n)
        if end is None:
            return None
        state = solve_state(path, position, end, end > 0)
        if state is None:
            return None
        state = state.with_stability()
        if _is_valid(state):
            return state
        n = np.where(state.margins[:-1] < 0, 1e-3 * sizes, state.perturbed())
    return None


def follow_state(
    path: ModelPath,
    state: PathState,
    longest: Callable[[float], float],
    sizes: Float[Numbers, " species"],
    *,
    watch: bool,
) -> PathHistory:
    """Continue an equilibrium to the end of its path, through every event on the way.

    Args:
        path: The model at each position.
        state: Where to start.
        longest: Gives the longest step that may be taken from a position.
        sizes: A typical abundance of each species, for letting invaders in after a jump.
        watch: Whether to look for losses of stability, which needs eigenvalues.
    """
    history = PathHistory([[state]], [])
    step = 1.0
    while state.position < 1 and len(history.events) < _MOST_EVENTS:
        # Newton's method fails exactly on a branch point, which often lies at a round number.
        step = min(2 * step, 0.9861 * longest(state.position))
        before, after = state, None
        while step > _SHORTEST_STEP():
            after = _continue_to(path, state, min(state.position + step, 1))
            if after:
                break
            step /= np.pi

        # If an event lies within the step, `before` and `after` close in on the first.
        if after and (after.margins < 0).any():
            before, after = _bracket_first_event(path, state, after, watch=False)
        if watch:
            # Eigenvalues are dear, so they are looked at once in each step.
            end = before if after is None or (after.margins < 0).any() else after
            end = end.with_stability()
            if end.margins[-1] < 0:
                before, after = _bracket_first_event(path, state.with_stability(), end, watch=True)
        if after and _is_valid(after):
            state = after
            history.stretches[-1].append(state)
            continue

        history.stretches[-1].append(before)
        events = _events_between(state, before, after)
        if (
            after
            and events[0].kind == "jump"
            and is_stable_state(_continue_to(path, before, after.position))
        ):
            # The step had landed on another branch.
            state = before
            step = max(step / 4, 1e-6)
            continue

        history.events.extend(events)
        step = 1.0
        following = _state_past_events(path, before, events)
        if following is None:
            position = min(before.position + _STEP_PAST_JUMP, 1)
            following = stable_state_from(path, position, before.perturbed(), sizes)
            if following is None:
                return history._replace(lost_at=before.position)
            history.stretches.append([])
        state = following
        history.stretches[-1].append(state)
    return history if state.position >= 1 else history._replace(lost_at=state.position)


def withdraw_group(
    path: ModelPath,
    state: PathState,
    group: Bool[np.ndarray, " species"],
    sizes: Float[Numbers, " species"],
) -> Float[np.ndarray, " species"] | None:
    """Return the stable abundances that are left once a group is withdrawn from `state`, or None.

    This is a homotopy: the group is held at abundances that fall to 0, and the others are followed.
    """
    held = state.abundance * group
    others = state.abundance * ~group
    if not held.any():
        return others
    without_group = path._replace(barred=group)
    withdrawal = without_group._replace(
        terms=lambda position, n: path.terms(0.0, n + (1 - position) * held), run=lambda *_: None
    )
    first = solve_state(withdrawal, 0.0, others, others > 0)
    if first:
        history = follow_state(withdrawal, first, lambda _: 1.0, sizes, watch=False)
        last = history.stretches[-1][-1]
        if np.isnan(history.lost_at) and last.leading_eigenvalue.real < 0:
            return last.abundance
    # If the state jumps on the way, the group goes all at once.
    last = stable_state_from(without_group, 0.0, others, sizes)
    return None if last is None else last.abundance


def _continue_to(path: ModelPath, state: PathState, position: float) -> PathState | None:
    """Return the equilibrium of the same species at another position, starting from `state`."""
    return solve_state(path, position, state.abundance, state.present)


def _is_valid(state: PathState) -> bool:
    """Whether no margin of the state is negative, or NaN."""
    return bool((state.margins >= 0).all())


def is_stable_state(state: PathState | None) -> bool:
    """Whether there is a state, and it is feasible, stable, and safe from invasion."""
    return state is not None and _is_valid(state.with_stability())


def _bracket_first_event(
    path: ModelPath, good: PathState, bad: PathState, *, watch: bool
) -> tuple[PathState, PathState]:
    """Return the states on either side of where a margin first turns negative."""

    def probe(position: float, last: PathState) -> PathState | None:
        halfway = (last.position + position) / 2
        state = _continue_to(path, last, position) or _continue_to(path, last, halfway)
        return state.with_stability() if state and watch else state

    return first_zero(probe, good, bad, tolerance=4 * _EVENT_BRACKET())


def _events_between(
    earlier: PathState, before: PathState, after: PathState | None
) -> list[PathEvent]:
    """Name what happens between two states that bracket an event.

    `earlier` is where the step began. `after` is None if the branch goes no further.
    """
    if after is None:
        # A model may be undefined below 0, so that a loss ends the branch as a fold does.
        gone = before.present & (before.abundance < _LOST_SHARE() * before.abundance.max())
        gone &= before.abundance < earlier.abundance * (1 + _RISE())
        if gone.any():
            return [PathEvent("loss", before, int(i)) for i in np.flatnonzero(gone)]
        kind = "fold" if _is_nearly_singular(before) else "jump"
        return [PathEvent("border-collision" if before.meets_a_switch else kind, before)]
    if before.meets_a_switch:
        return [PathEvent("border-collision", before)]
    effects = np.abs(np.nan_to_num(before.jacobian, posinf=0, neginf=0))
    moved = effects @ np.abs(after.abundance - before.abundance)
    moved += np.abs(after.margins - before.margins)[:-1] * ~before.present
    decline = np.abs(earlier.margins[:-1]) * ~before.present
    if (moved > _JUMP() * (effects @ before.abundance + decline)).any():
        return [PathEvent("jump", before)]
    negative = np.flatnonzero(after.margins < 0)
    stability_margin = len(before.present)
    if negative[0] == stability_margin:
        return [PathEvent("hopf" if after.leading_eigenvalue.imag else "branch-point", before)]
    species = negative[negative < stability_margin]
    return [PathEvent("loss" if before.present[i] else "invasion", before, int(i)) for i in species]


def _is_nearly_singular(state: PathState) -> bool:
    """Whether the leading eigenvalue is as near to 0 as it can be brought beside a fold."""
    size = np.abs(np.diag(state.log_jacobian)).max(initial=0)
    return (
        len(state.log_jacobian) == 1 or abs(state.leading_eigenvalue) < MULTIPLE_ROOT_ERROR() * size
    )


def _state_past_events(
    path: ModelPath, before: PathState, events: list[PathEvent]
) -> PathState | None:
    """Return the state just past some losses and invasions, if it goes on without a jump."""
    if events[0].species < 0:
        return None
    present = before.present.copy()
    present[[event.species for event in events]] ^= True
    state = solve_state(
        path, min(before.position + _STEP_PAST_EVENT(), 1), before.abundance, present
    )
    return state if state and _is_valid(state) else None
