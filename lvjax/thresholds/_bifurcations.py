"""The verb `bifurcations`: where along a parameter the equilibria and cycles change."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .. import _limits
from .._checks import array_namespace, as_integer, is_traced
from .._errors import InputError, comma_list, unknown_name_error, warn
from .._text import aligned_table, and_list, with_count
from .._types import Initial, Numbers, Scalar
from ..models import FieldModel, Model
from ..stability import (
    CRITICALITIES,
    MISSED_TOTAL,
    GrowthRate,
    SpeciesOption,
    coordinates_for_family,
    family_frozen_in_time,
    growth_rate_of_family,
    initial_for_totals,
    initial_needed_text,
    mean_rate,
)
from ._cycle_search import EXTRA_RUN_POSITIONS, RUN_POSITIONS, CycleBranch
from ._following import one_state_bifurcations
from ._persistence import Persistence, is_habitat_family, persistence
from ._ranges import TYPICAL_FRACTION, Ranges, check_range, just_inside, ranges_of
from ._rows import (
    ThresholdSearch,
    cycle_bifurcations,
    equilibrium_bifurcations,
    merge_searches,
    with_hopf_forms,
)
from ._search import Branch, check_search
from ._test_functions import BIFURCATION_KINDS, JUMP, NO_BIFURCATION, TRANSCRITICAL

_ONE_STATE_NOTE = (
    "These bifurcations are those of the state that is reached from the start, followed from the "
    "low end through each loss and invasion. There may be others."
)
_MAX_PRINTED_ROWS = 24
# A value that is this share of the range's linear width differs from 0 by rounding alone.
_ROUNDED_ZERO = 1e-12


class Bifurcations(eqx.Module):
    """The bifurcations along a parameter, one to a row in ascending order, from `bifurcations`.

    Print it for a table. `kind` says what happens in each row, `first()` gives the lowest value at
    which the outcome changes, and `ok` whether the search was complete. Under `jit` or `vmap` there
    are `max_count` rows, and those past `count` hold NaN.

    Attributes:
        value: The parameter at each bifurcation, of shape (rows,).
        abundance: The state there, of shape (rows, species). On a cycle it is the mean, and on a
            periodic state that at t = 0. If `homoclinic`, it is the cycle's slowest point.
        changes_outcome: Whether a stable state is involved, of shape (rows,).
        invades_above: At a transcritical point, whether the `invader` can invade above the value
            rather than below it; elsewhere false. Of shape (rows,).
        wavenumber: At the onset of a pattern, that of its wave, in radians per unit length;
            elsewhere NaN. Of shape (rows,).
        period: That of the cycle, or of those born at a Hopf point; ∞ if `homoclinic`; elsewhere
            NaN. Of shape (rows,).
        count: How many bifurcations were found.
        low: The lower end of the range.
        high: The upper end of the range.
        branches: The curves of equilibria, each with `value`, `abundance` and `stable` by point.
            There are none under `jit` or `vmap`.
        cycles: The curves of periodic orbits, each with `value`, `period`, `minimum`, `maximum` and
            `stable` by point. There are none under `jit` or `vmap`.
        species: The names of the species.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(a12):
        ...     return lv.Competition([1, 0.8], [100, 80], alpha=[[1, a12], [0.6, 1]])
        >>> found = lv.bifurcations(family, 0, 2)
        >>> print(found.kind[0], found.invader[0], found.invades_above[0], found.abundance.round(2))
        transcritical 1 False [[ 0. 80.]]
    """

    value: Float[Numbers, "*batch rows"]
    abundance: Float[Numbers, "*batch rows species"]
    changes_outcome: Bool[Numbers, "*batch rows"]
    invades_above: Bool[Numbers, "*batch rows"]
    wavenumber: Float[Numbers, "*batch rows"]
    period: Float[Numbers, "*batch rows"]
    _kind: Int[Numbers, "*batch rows"]
    """An index into `BIFURCATION_KINDS`."""
    _invader: Int[Numbers, "*batch rows"]
    """The index of a species, or −1 for none."""
    _criticality: Int[Numbers, "*batch rows"]
    """An index into `CRITICALITIES`."""
    count: Int[Numbers, "*batch"]
    _unresolved: Float[Numbers, "*batch"]
    """A value near which the search was in trouble, or NaN."""
    low: Float[Numbers, "*batch"]
    high: Float[Numbers, "*batch"]
    branches: tuple[Branch, ...]
    cycles: tuple[CycleBranch, ...]
    species: tuple[str, ...] = eqx.field(static=True)
    _followed: bool = eqx.field(static=True)
    """Whether only the state that is reached from a start was followed."""
    _kept: str = eqx.field(static=True, default="")
    """The totals that a closed system keeps, in words."""
    _needs_start: bool = eqx.field(static=True, default=False)
    """Whether the system is closed, and no start was given to set its totals."""
    _tried: Float[Numbers, "*batch points"] | None = None
    """The values at which runs looked for cycles, if any did."""
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    """Which variables may be negative, and so are no species that can be lost."""
    _missed: Numbers | None = None
    """Under `jit` or `vmap`: whether the model keeps a total that was not found."""
    _forced: bool = eqx.field(static=True, default=False)
    """Whether the model has a period."""

    @property
    def kind(self) -> np.ndarray:
        """The kind of each bifurcation, as an array of strings.

        For an equilibrium it is `"transcritical"`, `"fold"`, `"hopf"`, `"branch-point"`,
        `"border-collision"` or, in space, `"pattern"`. For a cycle it is `"cycle-transcritical"`,
        `"cycle-fold"`, `"period-doubling"`, `"torus"`, `"branch-point"` or `"homoclinic"`. A row
        past `count` has `"none"`.
        """
        return np.array(BIFURCATION_KINDS, object)[np.asarray(self._kind)]

    @property
    def invader(self) -> np.ndarray:
        """The name of the species that enters or leaves at each transcritical point; else None."""
        return np.array([*self.species, None], object)[np.asarray(self._invader)]

    @property
    def criticality(self) -> np.ndarray:
        """`"supercritical"`, `"subcritical"` or `"degenerate"` at each Hopf point; else None.

        It is the sign of the first Lyapunov coefficient. The cycles that are born at a
        supercritical point attract, and those of a subcritical one repel.
        """
        return np.array(CRITICALITIES, object)[np.asarray(self._criticality)]

    @property
    def _notes(self) -> list[str]:
        """Every sentence that qualifies the result."""
        notes = [_ONE_STATE_NOTE] if self._followed else []
        notes += self._scope_notes
        if not self._is_complete:
            notes.append(self._trouble_note)
        return notes

    @property
    def _scope_notes(self) -> list[str]:
        """Sentences that say what was looked at, within the range."""
        notes = [MISSED_TOTAL] if np.any(self._missed) else []
        if self._needs_start:
            notes.append(initial_needed_text(self._kept))
        elif self._kept:
            notes.append(f"The model is closed: it keeps {self._kept} as at the start.")
        if self._tried is not None:
            values = and_list(f"{value:.3g}" for value in np.sort(self._tried))
            more = (
                ""
                if self._forced
                else f" If that gave none, {EXTRA_RUN_POSITIONS} more values were tried, evenly "
                "spaced."
            )
            notes.append(
                f"Periodic orbits were looked for at {values}, and at each bifurcation that gives "
                f"birth to some.{more} A branch that meets none of those is missed: to look "
                "closer, narrow the range."
            )
        return notes

    @property
    def _trouble_note(self) -> str:
        """The warning for a search that is not complete."""
        if self._followed:
            return (
                f"The state could not be followed past {self._unresolved:.6g}: from there the "
                "abundances come to no rest that stands alone. They cycle, wander, grow without "
                "bound, or end on a whole line of equilibria."
            )
        of_what = "" if self.cycles else " of equilibria"
        return (
            f"A branch{of_what} could not be followed near "
            f"{self._unresolved:.6g}, where the model may jump, be undefined, or lose its digits "
            "in rounding. A threshold there may be missing."
        )

    @property
    def ok(self) -> Bool[Numbers, "*batch"]:
        """Whether the search was complete. It works under `jit`.

        So it is if every branch was followed to its end, every point found has a row, and a closed
        system was recognised and given a start.
        """
        ok = self._is_complete & (not self._needs_start)
        return ok if self._missed is None else ok & ~self._missed

    @property
    def _is_complete(self) -> Bool[Numbers, "*batch"]:
        """Whether every branch was followed to its end, and every point found has a row."""
        return array_namespace(self).isnan(self._unresolved) & (self.count <= self.value.shape[-1])

    def first(
        self, kind: str | None = None, invader: str | None = None
    ) -> Float[Numbers, "*batch"]:
        """Return the lowest value at which the outcome changes.

        It is differentiable in whatever else the family uses.

        Args:
            kind: Count only bifurcations of this kind, such as `"hopf"`. By default all count.
            invader: Count only those at which the species of this name enters or leaves. By default
                all count.

        Returns:
            The value of the parameter. If there is none, an `InputError` is raised; under a
            transformation, the result is NaN instead.
        """
        match = self.changes_outcome
        # A user can ask for neither "none" nor "jump", which are the first and the last kinds.
        for what, name, known, codes in (
            ("kind", kind, BIFURCATION_KINDS[1:JUMP], self._kind - 1),
            ("species", invader, self.species, self._invader),
        ):
            if name is None:
                continue
            if name not in known:
                raise unknown_name_error(what, name, known)
            match = match & (codes == known.index(name))
        is_concrete = isinstance(self.value, np.ndarray)
        if is_concrete and not match.any():
            raise InputError(
                f"No threshold of that kind changes the outcome from {self.low:g} to {self.high:g}."
            )
        xp = np if is_concrete else jnp
        is_first = match & (xp.cumsum(match, axis=-1) == 1)
        exists = match.any(axis=-1)
        return xp.where(exists, xp.where(is_first, self.value, 0).sum(axis=-1), np.nan)[()]

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.count):
            return f"Bifurcations(batch of shape {self.count.shape})"
        span = f"from {self.low:g} to {self.high:g}"
        notes = []
        if not self._is_complete:
            notes.append("The search could not follow every branch: some may be missing.")
        if self._followed:
            notes.append(_ONE_STATE_NOTE)
        notes += self._scope_notes
        count = int(self.count)
        if not count:
            return "\n".join([f"No threshold was found {span}.", *notes])
        rows = [self._printed_row(i) for i in range(min(count, len(self), _MAX_PRINTED_ROWS))]
        lines = aligned_table(["value", "kind", "outcome", "abundance", ""], rows, total=count)
        return "\n".join([f"{with_count(count, 'bifurcation')} {span}:", *lines, *notes])

    def _printed_row(self, i: int) -> list[str]:
        """Return the cells of one row of the printed table."""
        details = []
        if self.kind[i] == "pattern":
            details.append(f"wavenumber {self.wavenumber[i]:.6g}")
        elif self.invader[i] is not None:
            side = "above" if self.invades_above[i] else "below"
            details.append(f"{self.invader[i]} invades {side}")
        if self.criticality[i]:
            details.append(self.criticality[i])
        if not np.isnan(self.period[i]):
            details.append(f"period {self.period[i]:.6g}")
        state = comma_list((f"{n:.6g}" for n in self.abundance[i]), 6)
        outcome = "changes" if self.changes_outcome[i] else "stays"
        return [f"{self.value[i]:.9g}", self.kind[i], outcome, state, ", ".join(details)]


def bifurcations(
    family: Callable[[Numbers], Model | FieldModel],
    low: Scalar,
    high: Scalar,
    *,
    cycles: bool = False,
    initial: Initial | None = None,
    totals_of: Initial | None = None,
    at_time: Scalar | None = None,
    species: SpeciesOption = None,
    ring: bool = False,
    steps: int = 500,
    max_count: int = 16,
    progress: bool | None = None,
) -> Bifurcations:
    """Find the values of a parameter at which the outcome changes: the bifurcations of a family.

    These are the transcritical, fold and Hopf points of its non-negative equilibria. Each branch
    is followed by pseudo-arclength continuation, which goes round folds. Each zero of an invasion
    rate, or of an eigenvalue's real part, is solved for by Newton's method, to 1e-8 of the range or
    better. The values are differentiable in whatever else `family` uses, by the implicit function
    theorem. It works under `jit` and `vmap`.

    For a field these are the uniform states, and the onset of patterns on them is found too.
    With absorbing walls or a habitat that varies, they are the thresholds at which a species can
    invade the empty habitat. That search does not work under `jit`, `vmap` or `grad`.

    A model with a `period` has its periodic states followed instead, as cycles are. In such a
    habitat, the thresholds are those of invasion over whole periods.

    Args:
        family: A function from one number to a model, written with `jax.numpy`.
        low: The lower end of the range.
        high: The upper end of the range.
        cycles: Whether to follow cycles too, stable or not, by Gauss collocation. That adds their
            folds, period doublings, tori and invasions, and any period that grows without bound.
            By default they are not followed.
        initial: If given, follow only the equilibrium that is reached from these abundances at
            `low`, through each loss and invasion. That suits hundreds of species, but does not work
            under `jit` or `vmap`. In a closed system it also sets the totals; with `cycles`, a
            period or space, it does only that. It is of shape (species,), one number for all, or a
            dict by species name. By default every branch is followed.
        totals_of: For a closed system, follow every branch with the totals of this start, which is
            given as `initial` is. By default there is none.
        at_time: For a model that changes in time, when to hold it still. By default one with a
            `period` keeps its seasons, and any other is taken as at t = 0, with a warning.
        species: Their number or names, if the model leaves that open. By default, the model's.
        ring: For a field, whether to count only the waves that fit its domain a whole number of
            times. By default space is endless, so waves of every length count.
        steps: No step is longer than 1 / `steps` of the range; with `initial`, 5 times that; and on
            a cycle, 20 times that. By default 500.
        max_count: The number of rows under `jit` or `vmap`. Otherwise there are as many as are
            needed. If more points are found than fit, `ok` is false. By default 16.
        progress: Whether a search of many species shows its progress. By default, in a terminal.

    Returns:
        A `Bifurcations`, with a row for each point in ascending order, and the branches that were
        followed. If one could not be followed to its end, there is a warning, and `ok` is false.

    Examples:
        Species 1 can invade species 2 as long as α₁₂ < K₁ / K₂ = 1.25.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(a12):
        ...     return lv.Competition([1, 0.8], [100, 80], alpha=[[1, a12], [0.6, 1]])
        >>> found = lv.bifurcations(family, 0, 2)
        >>> print(found.kind, found.value.round(6))
        ['transcritical'] [1.25]
    """
    lowest, highest = check_range(low, high)
    family = family_frozen_in_time(family, at_time, species)
    if is_habitat_family(family, lowest, highest):
        if cycles or initial is not None:
            raise InputError("cycles and initial are for a model without space.")
        return habitat_bifurcations(persistence(family, lowest, highest), lowest, highest)

    example = just_inside(lowest, highest)[:1]
    totals = initial_for_totals(initial, totals_of)
    view = coordinates_for_family(family, lowest[None], highest[None], species, totals)
    rate = growth_rate_of_family(family, example, view.species, ring, forced=True, seen=view.of)
    only_sets_totals = view.is_closed and (cycles or rate.forcing or rate.waves)
    start = None if initial is None or only_sets_totals else view.inward(view.start)
    steps = check_search(rate, steps, cycles=cycles, followed=start is not None)
    slots = as_integer(max_count, "max_count", 1)
    _limits.check_limit(slots, _limits.BIFURCATION_ROWS, "rows for bifurcations")
    probed_rate = mean_rate(
        jax.lax.stop_gradient(rate), (lowest + TYPICAL_FRACTION * (highest - lowest))[None]
    )
    ranges = ranges_of(probed_rate if start is None else None, family, lowest[None], highest[None])

    search = _run_searches(rate, ranges, start, cycles, steps, slots, progress)
    rows = with_hopf_forms(rate, ranges, search.rows)
    xp = array_namespace(rows)
    used = rows.kind > NO_BIFURCATION
    value = ranges.at(rows.position[:, None])[:, 0]
    if not is_traced(value):
        is_zero = np.abs(value) < _ROUNDED_ZERO * ranges.linear_width
        value = np.clip(np.where(is_zero, 0, value), lowest, highest)
    outward = view.outward
    result = Bifurcations(
        value=xp.where(used, value, np.nan),
        abundance=outward(xp.where(used[:, None], rows.abundance, np.nan)),
        changes_outcome=used & rows.changes_outcome,
        invades_above=(rows.invader >= 0) & rows.rising,
        wavenumber=rows.wavenumber,
        period=rows.period,
        _kind=rows.kind,
        _invader=rows.invader,
        _criticality=rows.criticality,
        count=search.count,
        _unresolved=_unresolved_value(search, ranges),
        low=lowest,
        high=highest,
        branches=tuple(
            each._replace(abundance=outward(each.abundance)) for each in search.branches
        ),
        cycles=tuple(
            each._replace(minimum=outward(each.minimum), maximum=outward(each.maximum))
            for each in search.cycles
        ),
        species=rate.species,
        _followed=start is not None,
        _kept=view.kept,
        _needs_start=view.lacks_start(),
        _tried=ranges.at(RUN_POSITIONS[:, None])[:, 0] if cycles or rate.forcing else None,
        _signed=view.signed,
        _missed=view.misses_total(),
        _forced=rate.forcing is not None,
    )
    if not is_traced(result) and not result._is_complete:
        warn(result._trouble_note)
    return result


def _run_searches(
    rate: GrowthRate,
    ranges: Ranges,
    start: Float[Numbers, " species"] | None,
    cycles: bool,
    steps: int,
    slots: int,
    progress: bool | None,
) -> ThresholdSearch:
    """Follow one state from `start`; or periodic states; or equilibria, and perhaps cycles."""
    if start is not None:
        return one_state_bifurcations(rate, ranges, start, steps)
    if rate.forcing:
        return cycle_bifurcations(rate, ranges, None, steps, slots)
    of_equilibria = equilibrium_bifurcations(rate, ranges, steps, slots, progress)
    if not cycles:
        return of_equilibria
    of_cycles = cycle_bifurcations(rate, ranges, of_equilibria, steps, slots)
    return merge_searches(of_equilibria, of_cycles, slots)


def _unresolved_value(search: ThresholdSearch, ranges: Ranges) -> Float[Numbers, ""]:
    """Return the value of the parameter near which a search was in trouble, or NaN."""
    position = search.unresolved[None] if is_traced(search) else np.reshape(search.unresolved, 1)
    return ranges.at(position)[0]


def habitat_bifurcations(scan: Persistence, low: Numbers, high: Numbers) -> Bifurcations:
    """Return thresholds of persistence as transcritical points of the empty state."""
    count = len(scan.value)
    return Bifurcations(
        value=scan.value,
        abundance=scan.empty.abundance[np.searchsorted(scan.empty.value, scan.value)],
        changes_outcome=scan.changes_outcome,
        invades_above=scan.invades_above,
        wavenumber=np.full(count, np.nan),
        period=np.full(count, np.nan),
        _criticality=np.full(count, CRITICALITIES.index(None)),
        _kind=np.full(count, TRANSCRITICAL),
        _invader=scan.invader,
        count=np.asarray(count),
        _unresolved=np.asarray(np.nan),
        low=low,
        high=high,
        branches=(scan.empty,),
        cycles=(),
        species=scan.species,
        _followed=False,
    )
