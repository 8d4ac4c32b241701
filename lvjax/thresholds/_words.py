"""The thresholds along a parameter, in words that a student can follow."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from .._text import and_list, with_count
from ..stability import Equilibria, describe_outcome, describe_state, species_list
from ._bifurcations import Bifurcations

_MAX_THRESHOLDS = 20
# Values that agree to this share are one threshold. A cycle may end on a fold, and then the two
# values agree to fewer digits.
_SAME_VALUE, _SAME_VALUE_IF_HOMOCLINIC = 1e-8, 1e-6
# What happens at each kind of bifurcation; or at a Hopf point, for each criticality.
_EVENTS = {
    "fold": "two equilibria meet and vanish, so the abundances can jump",
    "branch-point": "a state splits into several",
    "border-collision": "an equilibrium meets a switch, where it vanishes or its stability changes",
    "cycle-fold": "two cycles meet and vanish, so the abundances can jump",
    "period-doubling": "a cycle gives way to one of twice its period",
    "torus": "a cycle gains a second frequency, and no longer repeats",
    "homoclinic": "a cycle runs into an equilibrium, and its period grows without bound",
    "supercritical": "an equilibrium starts or stops attracting, and small stable cycles take over",
    "subcritical": "an equilibrium stops attracting as it meets an unstable cycle, so the "
    "abundances can jump",
    "degenerate": "an equilibrium starts or stops attracting, as oscillations fade or grow",
}


def describe_thresholds(
    found: Bifurcations, key: str, at: Callable[[float], Equilibria], *, cycles: bool = False
) -> Iterator[str]:
    """Yield lines that give the outcome on each stretch of the range, and what happens between.

    Args:
        found: The bifurcations.
        key: The name of the parameter.
        at: It gives the equilibria, or the periodic states, at a value of the parameter.
        cycles: Whether the stable cycles of `found` count as outcomes beside those.
    """
    low, high = float(found.low), float(found.high)
    tolerance = _SAME_VALUE_IF_HOMOCLINIC if "homoclinic" in found.kind else _SAME_VALUE

    def are_apart(first: float, second: float) -> bool:
        return second - first > tolerance * min(high - low, max(abs(first), abs(second)))

    def describe_stretch(start: float, end: float) -> str:
        # The exact middle is too often a special value.
        value = 0.5137 * start + 0.4863 * end
        if found._followed:
            words = _describe_followed_state(found, value)
        else:
            words = describe_outcome(at(value), _describe_cycles(found, value) if cycles else None)
        return f"  from {start:.6g} to {end:.6g}: {words}"

    # Each threshold is a list of the rows that change the outcome at one value.
    thresholds = []
    for row in np.flatnonzero(found.changes_outcome):
        if thresholds and not are_apart(found.value[thresholds[-1][0]], found.value[row]):
            thresholds[-1].append(row)
        else:
            thresholds.append([row])
    values = [low, *(float(found.value[rows[0]]) for rows in thresholds), high]

    if found._followed:
        yield (
            f"With so many species, one state is followed: that reached from the start at {key} = "
            f"{low:g}, through each loss and invasion. There may be others."
        )
    if thresholds:
        passed = with_count(len(thresholds), "threshold")
        yield f"As {key} goes from {low:g} to {high:g}, it passes {passed}:"
    elif not found.ok or found._tried is not None:
        yield f"No threshold was found as {key} goes from {low:g} to {high:g}:"
    else:
        yield f"There is no threshold as {key} goes from {low:g} to {high:g}:"

    # Each stretch follows the threshold at its start. The first has none.
    for index, rows in enumerate([[], *thresholds[:_MAX_THRESHOLDS]]):
        start, end = values[index : index + 2]
        for row in rows[:4]:
            kind = f"{found.criticality[row] or ''} {found.kind[row]}".strip()
            yield f"    at {start:.9g} ({kind}), {_describe_event(found, row)}"
        if are_apart(start, end):
            yield describe_stretch(start, end)
    if len(thresholds) > _MAX_THRESHOLDS:
        yield f"  and {len(thresholds) - _MAX_THRESHOLDS} more: see --json"
        if are_apart(*values[-2:]):
            yield describe_stretch(*values[-2:])
    yield from _closing_notes(found)


def _closing_notes(found: Bifurcations) -> Iterator[str]:
    """Yield what the search may have missed, and the bifurcations that leave the outcome alone."""
    yield from found._scope_notes
    if not found._is_complete:
        if found._followed:
            yield found._trouble_note
        else:
            yield "The search could not follow every branch, so a threshold may be missing."
    borders = (found.kind == "border-collision") & ~found.changes_outcome
    if borders.any():
        values = and_list([f"{value:.9g}" for value in found.value[borders][:_MAX_THRESHOLDS]])
        yield f"At {values}, an equilibrium meets a switch, with no effect on the outcome."
    others = len(found) - found.changes_outcome.sum() - borders.sum()
    if others:
        more = with_count(others, "bifurcation")
        states = "states" if found.cycles else "equilibria"
        yield f"Among unstable {states} only, with no effect on the outcome: {more}. See --json."


def _species_only(
    found: Bifurcations, n: Float[np.ndarray, " species"]
) -> Float[np.ndarray, " species"]:
    """Return abundances with NaN for each signed variable, which is neither present nor absent."""
    return np.where(found._signed or False, np.nan, n)


def _describe_followed_state(found: Bifurcations, value: float) -> str:
    """Say how many species coexist at a value, in the one state that was followed."""
    for branch in found.branches:
        if branch.value[0] <= value <= branch.value[-1]:
            n = _species_only(found, branch.abundance[np.searchsorted(branch.value, value)])
            return f"{(n > 0).sum()} of {(n >= 0).sum()} species coexist"
    return "no state was followed" if not found.ok else "the state is jumping"


def _describe_cycles(found: Bifurcations, value: float) -> list[str]:
    """Return a phrase for each stable cycle at a value, with its period interpolated."""
    phrases = []
    for branch in found.cycles:
        for i in np.flatnonzero(np.diff(branch.value > value)):
            if branch.stable[i] and branch.stable[i + 1]:
                before, after = branch.value[i : i + 2]
                fraction = (value - before) / (after - before)
                period = branch.period[i] ** (1 - fraction) * branch.period[i + 1] ** fraction
                who = describe_state(found.species, _species_only(found, branch.maximum[i]))
                who = who.replace("settle", "are")
                phrases.append(f"{who} on a cycle, with a period of about {period:.3g}")
    return list(dict.fromkeys(phrases))


def _describe_event(found: Bifurcations, row: int) -> str:
    """Say what happens at the bifurcation in one row."""
    if found.kind[row] == "pattern":
        k = found.wavenumber[row]
        return f"waves of length {2 * np.pi / k:.6g} (wavenumber {k:.6g}) start or stop growing"
    if found.invader[row] is None:
        return _EVENTS[found.criticality[row] or found.kind[row]]
    (invader,) = species_list(found.species, np.array(found.species, object) == found.invader[row])
    if found._followed:
        return f"{invader} {'invades' if found.invades_above[row] else 'is lost'}"
    residents = species_list(found.species, _species_only(found, found.abundance[row]) > 0)
    if not residents:
        host = "an empty habitat"
    elif len(residents) < 4:
        host = and_list(residents)
    else:
        host = f"the {len(residents)} residents"
    if found.kind[row] == "cycle-transcritical":
        host = f"the cycle of {host}"
    can, cannot = ("above", "below") if found.invades_above[row] else ("below", "above")
    return f"{invader} can invade {host} {can} this value, but not {cannot} it"
