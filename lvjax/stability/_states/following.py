"""One equilibrium of many species, followed through each loss and invasion as its model changes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import to_numpy
from ...compiling import tuned_jit
from ...solving import digits, first_zero, generic_numbers, newton_in_python
from .._rates.filippov import Resting, resting
from .._rates.groups import invasion_at
from .._rates.growth_rate import GrowthRate
from .settling import is_stiff, settle

# After a jump, a run finds the next state this far on, where it need not wait for ever.
_LEAP = 2e-3
_MOST_CHANGES, MOST_INVASIONS = 20_000, 12


class System(NamedTuple):
    """A model at each place from 0 to 1."""

    terms: Callable[[float, np.ndarray], tuple[np.ndarray, np.ndarray]]
    """The rates, which for the absent are those of invasion, and their Jacobian."""
    run: Callable[[float, np.ndarray], np.ndarray | None]
    """The rest that a run comes to, if any."""
    linear: bool
    barred: np.ndarray
    """Those who may not come in."""
    switches: Callable[[float, np.ndarray], tuple[np.ndarray, float]] | None = None
    """For a model with switches: the leading eigenvalue of a rest, and its `border`."""


class Rest(NamedTuple):
    place: float
    abundance: np.ndarray
    present: np.ndarray
    margins: np.ndarray
    """The abundance of those present, and for the rest how fast they fall. It lasts while all
    are positive. The last is how fast a push fades, if that was asked for."""
    jacobian: np.ndarray
    system: System

    @property
    def meets_a_switch(self) -> bool:
        switches = self.system.switches
        return bool(switches and abs(switches(self.place, self.abundance)[1]) < digits(0.4))

    @property
    def leading(self) -> complex:
        """The eigenvalue with the greatest real part, among those present."""
        if self.system.switches and self.present.any():
            return complex(self.system.switches(self.place, self.abundance * self.present)[0])
        values = np.linalg.eigvals(self.block) if self.present.any() else np.array([-1.0])
        return values[np.argmax(np.real(values))] - digits(0.85) * np.abs(values).max()

    @property
    def block(self) -> np.ndarray:
        """The Jacobian by log abundances, among those present."""
        return self.jacobian[np.ix_(self.present, self.present)] * self.abundance[self.present]

    def pushed(self) -> np.ndarray:
        """The abundances, a little off: above all in the way in which a push fades least."""
        push = generic_numbers(len(self.present)) / 50 - 0.01
        if self.present.any() and np.isfinite(self.block).all():
            values, vectors = np.linalg.eig(self.block)
            way = np.real(vectors[:, np.argmax(np.real(values))] * (1 + 0.3j))
            push[self.present] += 0.05 * way / way[np.argmax(np.abs(way))]
        return self.abundance * (1 + push)

    def watched(self) -> "Rest":
        return self._replace(margins=np.append(self.margins[:-1], -self.leading.real))


class Change(NamedTuple):
    """`kind` is `loss`, `invasion`, `fold`, `hopf`, `branch-point`, `border-collision` or, in the
    model, a `jump`."""

    kind: str
    before: Rest
    species: int = -1


class History(NamedTuple):
    stretches: list[list[Rest]]
    """The state jumps from each to the next."""
    changes: list[Change]
    lost_at: float = np.nan


@tuned_jit
def _terms(rate: GrowthRate, p: Array, n: Array) -> tuple[Array, Array]:
    rates, jacobian = rate.with_jacobian(p, n)
    return jnp.where(n == 0, invasion_at(rate, p, n).rates, rates), jacobian


@tuned_jit
def _switches(rate: Resting, p: Array, n: Array) -> tuple[Array, Array]:
    values, noise = rate.eigenvalues(p, n, n != 0)
    return values[0] - digits(0.1) * noise, rate.border(p, n)


_settle = tuned_jit(settle)


def system_of(rate: GrowthRate, line: Callable[[float], np.ndarray]) -> System:
    """`line` gives the `p` of each place."""
    rate = resting(rate)

    def terms(place: float, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return to_numpy(_terms(rate, line(place), n))

    def run(place: float, n: np.ndarray) -> np.ndarray | None:
        n, found, _ = to_numpy(_settle(rate, line(place), n, is_stiff(rate, line(place), n)))
        return n.astype(float) if found else None

    def switches(place: float, n: np.ndarray) -> tuple[np.ndarray, float]:
        return to_numpy(_switches(rate, line(place), n))

    barred = np.zeros(len(rate.species), bool)
    return System(terms, run, rate.linear, barred, switches if isinstance(rate, Resting) else None)


def rest_at(system: System, place: float, n: np.ndarray, present: np.ndarray) -> Rest | None:
    """By Newton's method from `n`. An abundance may come out negative."""
    start = np.where(present, n, 0.0)

    def step(n: np.ndarray, _: int) -> tuple[np.ndarray, float, Rest | None]:
        rates, jacobian = system.terms(place, n)
        change = np.zeros(len(n))
        change[present] = -np.linalg.solve(jacobian[np.ix_(present, present)], rates[present])
        if not np.isfinite(moved := n + change).all():
            return moved, np.nan, None
        effects = jacobian if system.linear else np.nan_to_num(jacobian, posinf=0, neginf=0)
        # How large the terms of each rate are, and how much this step and all steps change them.
        lengths = np.abs([np.maximum(np.abs(moved), np.abs(start)), change, moved - start])
        sizes, moves, distances = lengths @ np.abs(effects).T
        # Beside a branch point, rounding alone calls for a long step. The rates are 0 all the same.
        if not system.linear and (np.abs(rates) <= digits(0.95) * sizes)[present].all():
            moved, change, moves = n, 0 * change, 0 * moves
        falls = np.nan_to_num(digits(0.8) * sizes - rates - effects @ change, nan=1.0)
        margins = np.where(present, moved, np.where(system.barred, 1, falls))
        rest = Rest(place, moved, present, np.append(margins, 1), jacobian, system)
        if system.linear:
            return moved, 0, rest
        # A long way off, it may be another equilibrium.
        far = (distances > 0.5 * sizes + 1e-3 * sizes.max()).any()
        strayed = far and present.any() and start[present].min() > 0
        return moved, np.nan_to_num(moves / sizes).max(), None if strayed else rest

    root = newton_in_python(step, start, tolerance=digits(0.6), steps=12)
    return root.found if root.converged else None


def reached(system: System, place: float, n: np.ndarray, sizes: np.ndarray) -> Rest | None:
    """The stable rest that a run comes to, if any who can invade come in at a share of `sizes`."""
    for _ in range(MOST_INVASIONS):
        if (end := system.run(place, n)) is None:
            return None
        if (rest := rest_at(system, place, end, end > 0)) is None:
            return None
        rest = rest.watched()
        if (rest.margins >= 0).all():
            return rest
        n = np.where(rest.margins[:-1] < 0, 1e-3 * sizes, rest.pushed())
    return None


def follow(
    system: System, rest: Rest, longest: Callable[[float], float], sizes: np.ndarray, *, watch: bool
) -> History:
    """From `rest` to place 1. Unless it is to `watch` for it, a loss of stability is not seen."""
    history, stride = History([[rest]], []), 1.0
    while rest.place < 1 and len(history.changes) < _MOST_CHANGES:
        # Newton's method fails exactly on a branch point, which often lies at a round number.
        stride = min(2 * stride, 0.9861 * longest(rest.place))
        before, after = rest, None
        while stride > digits(0.7):
            if after := _onward(system, rest, min(rest.place + stride, 1)):
                break
            stride /= np.pi
        if after and (after.margins < 0).any():
            before, after = _first_change(system, rest, after, watch=False)
        # Eigenvalues are dear, so they are looked at once in each step.
        end = before if after is None or (after.margins < 0).any() else after
        if watch and (end := end.watched()).margins[-1] < 0:
            before, after = _first_change(system, rest.watched(), end, watch=True)
        if after and (after.margins >= 0).all():
            history.stretches[-1].append(rest := after)
            continue
        history.stretches[-1].append(before)
        changes = _changes(rest, before, after)
        if after and changes[0].kind == "jump" and _lasts(_onward(system, before, after.place)):
            # The step had landed on another branch.
            rest, stride = before, max(stride / 4, 1e-6)
            continue
        history.changes.extend(changes)
        new, stride = _beyond(system, before, changes), 1.0
        if new is None:
            n = before.pushed()
            if (new := reached(system, min(before.place + _LEAP, 1), n, sizes)) is None:
                return history._replace(lost_at=before.place)
            history.stretches.append([])
        history.stretches[-1].append(rest := new)
    return history if rest.place >= 1 else history._replace(lost_at=rest.place)


def without(system: System, rest: Rest, group: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
    """The stable state that is left once a group is withdrawn from `rest`, little by little."""
    held, others = rest.abundance * group, rest.abundance * ~group
    if not held.any():
        return others
    barred = system._replace(barred=group)
    # If the state jumps on the way, the group goes all at once.
    fading = barred._replace(
        terms=lambda place, n: system.terms(0.0, n + (1 - place) * held), run=lambda *_: None
    )
    if first := rest_at(fading, 0.0, others, others > 0):
        history = follow(fading, first, lambda _: 1.0, sizes, watch=False)
        last = history.stretches[-1][-1]
        if np.isnan(history.lost_at) and last.leading.real < 0:
            return last.abundance
    last = reached(barred, 0.0, others, sizes)
    return last and last.abundance


def _onward(system: System, rest: Rest, place: float) -> Rest | None:
    return rest_at(system, place, rest.abundance, rest.present)


def _lasts(rest: Rest | None) -> bool:
    return rest is not None and bool((rest.watched().margins >= 0).all())


def _first_change(system: System, good: Rest, bad: Rest, *, watch: bool) -> tuple[Rest, Rest]:
    """The states on either side of where a margin first turns negative."""

    def probe(place: float, last: Rest) -> Rest | None:
        rest = _onward(system, last, place) or _onward(system, last, (last.place + place) / 2)
        return rest.watched() if rest and watch else rest

    return first_zero(probe, good, bad, tolerance=4 * digits(0.72))


def _changes(earlier: Rest, before: Rest, after: Rest | None) -> list[Change]:
    if after is None:
        # A model may be undefined below 0, so that a loss ends the branch as a fold does.
        gone = before.present & (before.abundance < digits(0.4) * before.abundance.max())
        gone &= before.abundance < earlier.abundance * (1 + digits(0.5))
        if gone.any():
            return [Change("loss", before, int(i)) for i in np.flatnonzero(gone)]
        kind = "fold" if _is_nearly_singular(before) else "jump"
        return [Change("border-collision" if before.meets_a_switch else kind, before)]
    if before.meets_a_switch:
        return [Change("border-collision", before)]
    turned = np.flatnonzero(after.margins < 0)
    sizes = np.abs(np.nan_to_num(before.jacobian, posinf=0, neginf=0))
    moved = sizes @ np.abs(after.abundance - before.abundance)
    moved += np.abs(after.margins - before.margins)[:-1] * ~before.present
    falls = np.abs(earlier.margins[:-1]) * ~before.present
    if (moved > digits(0.25) * (sizes @ before.abundance + falls)).any():
        return [Change("jump", before)]
    if turned[0] == len(before.present):
        return [Change("hopf" if after.leading.imag else "branch-point", before)]
    turned = turned[turned < len(before.present)]
    return [Change("loss" if before.present[i] else "invasion", before, int(i)) for i in turned]


def _is_nearly_singular(rest: Rest) -> bool:
    size = np.abs(np.diag(rest.block)).max(initial=0)
    return len(rest.block) == 1 or abs(rest.leading) < digits(0.2) * size


def _beyond(system: System, before: Rest, changes: list[Change]) -> Rest | None:
    """The state just past some losses and invasions, if it goes on from there without a jump."""
    if changes[0].species < 0:
        return None
    present = before.present.copy()
    present[[change.species for change in changes]] ^= True
    rest = rest_at(system, min(before.place + digits(0.58), 1), before.abundance, present)
    return rest if rest and (rest.margins >= 0).all() else None
