"""The verb `bifurcations`: where along a parameter the equilibria and cycles change."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _limits
from .._checks import array_namespace, as_integer, is_traced
from .._errors import InputError, comma_list, unknown_name_error, warn
from .._text import aligned_table, and_list, with_count
from .._types import Numbers
from ..models import FieldModel, Model
from ..stability import (
    CRITICALITIES,
    MISSED_TOTAL,
    SpeciesOption,
    coordinates_for_family,
    family_frozen_in_time,
    growth_rate_of_family,
    initial_for_totals,
    initial_needed_text,
    mean_rate,
)
from ._cycle_search import MORE_PLACES, RUN_PLACES, CycleBranch
from ._following import along_one_state
from ._persistence import Persistence, is_of_habitats, persistence
from ._ranges import check_range, just_inside, ranges_of
from ._rows import merged, of_cycles, of_equilibria, with_hopf_forms
from ._search import Branch, check_search
from ._test_functions import BIFURCATION_KINDS, JUMP, TRANSCRITICAL

_FOLLOWED = (
    "These bifurcations are those of the state that is reached from the start, followed from the "
    "low end through each loss and invasion. There may be others."
)


class Bifurcations(eqx.Module):
    """The bifurcations in a range, one to a row, in ascending order.

    Under `jit` or `vmap` the number of rows is fixed, and those past `count` hold NaN.
    """

    value: Numbers
    abundance: Numbers
    """On a cycle, the mean; on a periodic state, that at t = 0."""
    changes_outcome: Numbers
    """Whether a stable state is involved."""
    invades_above: Numbers
    """At a transcritical point: whether the `invader` can invade above the value, or below it."""
    wavenumber: Numbers
    """At the onset of a pattern, that of its wave, in radians per unit length; elsewhere NaN."""
    period: Numbers
    """That of the cycle, or of those born at a Hopf point; ∞ if `homoclinic`; elsewhere NaN."""
    _kind: Numbers
    _invader: Numbers
    _criticality: Numbers
    count: Numbers
    _unresolved: Numbers
    """A value near which the search was in trouble, or NaN."""
    low: Numbers
    high: Numbers
    branches: tuple[Branch, ...]
    """The curves that were followed. There are none under `jit` or `vmap`."""
    cycles: tuple[CycleBranch, ...]
    """Those of periodic orbits, each with `value`, `period`, `minimum`, `maximum` and `stable`."""
    species: tuple[str, ...] = eqx.field(static=True)
    _followed: bool = eqx.field(static=True)
    """Whether only the state that is reached from a start was."""
    _kept: str = eqx.field(static=True, default="")
    """The totals of a closed system, in words."""
    _needs_start: bool = eqx.field(static=True, default=False)
    _tried: Numbers | None = None
    """The values at which runs looked for cycles, if any did."""
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    _missed: Numbers | None = None
    """Under `jit` or `vmap`: whether the model keeps a total that was not found."""
    _forced: bool = eqx.field(static=True, default=False)

    @property
    def kind(self) -> np.ndarray:
        """`"transcritical"`, `"fold"`, `"hopf"`, `"branch-point"`, `"border-collision"` or, in
        space, `"pattern"`. Of cycles, `"cycle-transcritical"`, `"cycle-fold"`,
        `"period-doubling"`, `"torus"` or `"homoclinic"`."""
        return np.array(BIFURCATION_KINDS, object)[np.asarray(self._kind)]

    @property
    def invader(self) -> np.ndarray:
        """The species that enters or leaves at a transcritical point; elsewhere None."""
        return np.array([*self.species, None], object)[np.asarray(self._invader)]

    @property
    def criticality(self) -> np.ndarray:
        """`"supercritical"`, `"subcritical"` or `"degenerate"` at a Hopf point; elsewhere None."""
        return np.array(CRITICALITIES, object)[np.asarray(self._criticality)]

    @property
    def _notes(self) -> list[str]:
        return [_FOLLOWED] * self._followed + self._scope + ([] if self._whole else [self._trouble])

    @property
    def _scope(self) -> list[str]:
        """What was looked at, within the range."""
        notes = [MISSED_TOTAL] * bool(np.any(self._missed))
        if self._needs_start:
            notes.append(initial_needed_text(self._kept))
        elif self._kept:
            notes.append(f"The model is closed: it keeps {self._kept} as at the start.")
        if self._tried is not None:
            places = and_list(f"{value:.3g}" for value in np.sort(self._tried))
            more = f" If that gave none, {MORE_PLACES} more values were tried, evenly spaced."
            more *= not self._forced
            notes.append(
                f"Periodic orbits were looked for at {places}, and at each bifurcation that gives "
                f"birth to some.{more} A branch that meets none of those is missed: to look "
                "closer, narrow the range."
            )
        return notes

    @property
    def _trouble(self) -> str:
        if self._followed:
            return (
                f"The state could not be followed past {self._unresolved:.6g}: from there the "
                "abundances come to no rest that stands alone. They cycle, wander, grow without "
                "bound, or end on a whole line of equilibria."
            )
        return (
            f"A branch{' of equilibria' * (not self.cycles)} could not be followed near "
            f"{self._unresolved:.6g}, where the model may jump, be undefined, or lose its digits "
            "in rounding. A threshold there may be missing."
        )

    @property
    def ok(self) -> Numbers:
        """Whether every branch was followed to its end, every point found has a row, and a closed
        system was recognised and given a start."""
        whole = self._whole & (not self._needs_start)
        return whole if self._missed is None else whole & ~self._missed

    @property
    def _whole(self) -> Numbers:
        return array_namespace(self).isnan(self._unresolved) & (self.count <= self.value.shape[-1])

    def first(self, kind: str | None = None, invader: str | None = None) -> Numbers:
        """The lowest value at which the outcome changes, of that kind and invader if given.

        If there is none, that is an error; under a transformation, the result is NaN.
        """
        match = self.changes_outcome
        for what, name, known, codes in (
            ("kind", kind, BIFURCATION_KINDS[1:JUMP], self._kind - 1),
            ("species", invader, self.species, self._invader),
        ):
            if name is not None and name not in known:
                raise unknown_name_error(what, name, known)
            match = match if name is None else match & (codes == known.index(name))
        if isinstance(self.value, np.ndarray) and not match.any():
            raise InputError(
                f"No threshold of that kind changes the outcome from {self.low:g} to {self.high:g}."
            )
        xp = np if isinstance(self.value, np.ndarray) else jnp
        chosen = match & (xp.cumsum(match, axis=-1) == 1)
        return xp.where(match.any(axis=-1), xp.where(chosen, self.value, 0).sum(axis=-1), np.nan)[
            ()
        ]

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.count):
            return f"Bifurcations(batch of shape {self.count.shape})"
        span = f"from {self.low:g} to {self.high:g}"
        doubt = (
            []
            if self._whole
            else ["The search could not follow every branch: some may be missing."]
        )
        doubt += [_FOLLOWED] * self._followed + self._scope
        if not self.count:
            return "\n".join([f"No threshold was found {span}.", *doubt])
        rows = []
        for i in range(min(int(self.count), len(self), 24)):
            side = "above" if self.invades_above[i] else "below"
            who = "" if self.invader[i] is None else f"{self.invader[i]} invades {side}"
            who = f"wavenumber {self.wavenumber[i]:.6g}" if self.kind[i] == "pattern" else who
            period = "" if np.isnan(self.period[i]) else f"period {self.period[i]:.6g}"
            who = ", ".join(filter(None, [who, self.criticality[i], period]))
            place = comma_list((f"{n:.6g}" for n in self.abundance[i]), 6)
            changes = "changes" if self.changes_outcome[i] else "stays"
            rows.append([f"{self.value[i]:.9g}", self.kind[i], changes, place, who])
        lines = aligned_table(
            ["value", "kind", "outcome", "abundance", ""], rows, total=int(self.count)
        )
        return "\n".join([f"{with_count(int(self.count), 'bifurcation')} {span}:", *lines, *doubt])


def bifurcations(
    family: Callable[[Any], Model | FieldModel],
    low: Any,
    high: Any,
    *,
    cycles: bool = False,
    initial: Any = None,
    totals_of: Any = None,
    at_time: Any = None,
    species: SpeciesOption = None,
    ring: bool = False,
    steps: int = 500,
    max_count: int = 16,
    progress: bool | None = None,
) -> Bifurcations:
    """The transcritical, fold and Hopf points of a family's non-negative equilibria.

    Each branch is followed, round its folds too, and each zero of an invasion rate or of an
    eigenvalue's real part is solved for with its gradient, to 1e-8 of the range or better. The
    values are differentiable in whatever else `family` uses, and batch under `vmap`.

    For a field these are the uniform states, and the onset of patterns on them is found too.
    With absorbing walls or a habitat that varies, they are the thresholds at which a species can
    invade the empty habitat. Those have no derivative.

    A model with a `period` has its periodic states followed instead, as cycles are. In such a
    habitat, the thresholds are those of invasion over whole periods.

    Args:
        family: A function from one number to a model, written with `jax.numpy`.
        low: The lower end of the range.
        high: The upper end.
        cycles: Whether to follow cycles too, stable or not, by collocation. That adds their folds,
            period doublings, tori and invasions, and any period that grows without bound.
        initial: If given, follow only the equilibrium that is reached from these abundances at
            `low`, through each loss and invasion. That suits hundreds of species. In a closed
            system it also sets the totals; with `cycles`, a period or space, it does only that.
        totals_of: For a closed system, follow every branch with the totals of this start.
        at_time: For a model that changes in time, when to hold it still.
        species: Their number or names, if the model leaves that open.
        ring: For a field, whether to count only the waves that fit its domain.
        steps: No step is longer than 1 / `steps` of the range; on a cycle, 20 times that.
        max_count: The number of rows under `jit` or `vmap`. Otherwise it grows as needed.
        progress: Whether a search of many species shows its progress. By default, in a terminal.
    """
    (low, high), family = check_range(low, high), family_frozen_in_time(family, at_time, species)
    if is_of_habitats(family, low, high):
        if cycles or initial is not None:
            raise InputError("cycles and initial are for a model without space.")
        return habitat_bifurcations(persistence(family, low, high), low, high)
    example = just_inside(low, high)[:1]
    start = initial_for_totals(initial, totals_of)
    view = coordinates_for_family(family, low[None], high[None], species, start)
    rate = growth_rate_of_family(family, example, view.species, ring, forced=True, seen=view.of)
    whole_search = view.is_closed and (cycles or rate.forcing or rate.waves)
    initial = None if initial is None or whole_search else view.inward(view.start)
    steps = check_search(rate, steps, cycles=cycles, followed=initial is not None)
    slots = as_integer(max_count, "max_count", 1)
    _limits.check_limit(slots, _limits.BIFURCATION_ROWS, "rows for bifurcations")
    fixed = mean_rate(jax.lax.stop_gradient(rate), (low + 0.43 * (high - low))[None])
    ranges = ranges_of(fixed if initial is None else None, family, low[None], high[None])
    if initial is not None:
        parts = [along_one_state(rate, ranges, initial, steps)]
    else:
        parts = [] if rate.forcing else [of_equilibria(rate, ranges, steps, slots, progress)]
    if cycles or rate.forcing:
        parts.append(of_cycles(rate, ranges, parts, steps, slots))
    found = merged(parts, slots)
    rows = with_hopf_forms(rate, ranges, found.rows)
    xp, used = array_namespace(rows), rows.kind > 0
    value = ranges.at(rows.place[:, None])[:, 0]
    value = value if is_traced(value) else _snapped(value, low, high, ranges.finest)
    outward = view.outward
    result = Bifurcations(
        xp.where(used, value, np.nan),
        view.outward(xp.where(used[:, None], rows.abundance, np.nan)),
        used & rows.changes_outcome,
        (rows.invader >= 0) & rows.rising,
        rows.wavenumber,
        rows.period,
        rows.kind,
        rows.invader,
        rows.criticality,
        found.count,
        ranges.at(found.doubt[None] if is_traced(found) else np.reshape(found.doubt, 1))[0],
        low,
        high,
        tuple(each._replace(abundance=outward(each.abundance)) for each in found.branches),
        tuple(
            each._replace(minimum=outward(each.minimum), maximum=outward(each.maximum))
            for each in found.cycles
        ),
        rate.species,
        initial is not None,
        view.kept,
        view.lacks_start(),
        ranges.at(RUN_PLACES[:, None])[:, 0] if cycles or rate.forcing else None,
        view.signed,
        view.misses_total(),
        rate.forcing is not None,
    )
    if not is_traced(result) and not result._whole:
        warn(result._trouble)
    return result


def habitat_bifurcations(found: Persistence, low: Numbers, high: Numbers) -> Bifurcations:
    """Thresholds of persistence are transcritical points of the empty state."""
    return Bifurcations(
        value=found.value,
        abundance=found.empty.abundance[np.searchsorted(found.empty.value, found.value)],
        changes_outcome=found.changes_outcome,
        invades_above=found.invades_above,
        wavenumber=np.full(len(found.value), np.nan),
        period=np.full(len(found.value), np.nan),
        _criticality=np.full(len(found.value), CRITICALITIES.index(None)),
        _kind=np.full(len(found.value), TRANSCRITICAL),
        _invader=found.invader,
        count=np.asarray(len(found.value)),
        _unresolved=np.asarray(np.nan),
        low=low,
        high=high,
        branches=(found.empty,),
        cycles=(),
        species=found.species,
        _followed=False,
    )


def _snapped(value: np.ndarray, low: Numbers, high: Numbers, width: Numbers) -> np.ndarray:
    """Within the range, and 0 for what differs from 0 by rounding alone."""
    return np.clip(np.where(np.abs(value) < 1e-12 * width, 0, value), low, high)
