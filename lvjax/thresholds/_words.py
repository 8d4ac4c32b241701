"""The thresholds along a parameter, in words that a student can follow."""

from collections.abc import Callable, Iterator

import numpy as np

from .._text import and_list, with_count
from ..stability import Equilibria, describe_outcome, describe_state, species_list
from ._bifurcations import Bifurcations

_MOST_THRESHOLDS = 20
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
    """The outcome on each stretch of the range, and what happens between two stretches.

    `at` gives the states at a value. Any `cycles` that were followed count beside them.
    """
    low, high = float(found.low), float(found.high)

    # A cycle may end on a fold, and the two values agree to fewer digits.
    slack = 1e-6 if "homoclinic" in found.kind else 1e-8

    def apart(first: float, second: float) -> bool:
        return second - first > slack * min(high - low, max(abs(first), abs(second)))

    rows, groups = np.flatnonzero(found.changes_outcome), []
    for row in rows:
        if groups and not apart(found.value[groups[-1][0]], found.value[row]):
            groups[-1].append(row)
        else:
            groups.append([row])
    values = [low, *(float(found.value[group[0]]) for group in groups), high]
    if found._followed:
        yield (
            f"With so many species, one state is followed: that reached from the start at {key} = "
            f"{low:g}, through each loss and invasion. There may be others."
        )
    if groups:
        passed = with_count(len(groups), "threshold")
        yield f"As {key} goes from {low:g} to {high:g}, it passes {passed}:"
    elif not found.ok or found._tried is not None:
        yield f"No threshold was found as {key} goes from {low:g} to {high:g}:"
    else:
        yield f"There is no threshold as {key} goes from {low:g} to {high:g}:"

    def stretch(start: float, end: float) -> str:
        value = 0.5137 * start + 0.4863 * end
        if found._followed:
            words = _followed_at(found, value)
        else:
            words = describe_outcome(at(value), _cycles_at(found, value) if cycles else None)
        return f"  from {start:.6g} to {end:.6g}: {words}"

    for number in range(min(len(groups), _MOST_THRESHOLDS) + 1):
        start, end = values[number : number + 2]
        for row in groups[number - 1][:4] if number else ():
            kind = f"{found.criticality[row] or ''} {found.kind[row]}".strip()
            yield f"    at {start:.9g} ({kind}), {_event(found, row)}"
        if apart(start, end):
            yield stretch(start, end)
    if len(groups) > _MOST_THRESHOLDS:
        yield f"  and {len(groups) - _MOST_THRESHOLDS} more: see --json"
        if apart(*values[-2:]):
            yield stretch(*values[-2:])
    yield from found._scope
    if not found._whole:
        yield (
            found._trouble
            if found._followed
            else ("The search could not follow every branch, so a threshold may be missing.")
        )
    borders = (found.kind == "border-collision") & ~found.changes_outcome
    if borders.any():
        places = and_list([f"{value:.9g}" for value in found.value[borders][:_MOST_THRESHOLDS]])
        yield f"At {places}, an equilibrium meets a switch, with no effect on the outcome."
    if others := len(found) - len(rows) - borders.sum():
        more = with_count(others, "bifurcation")
        states = "states" if found.cycles else "equilibria"
        yield f"Among unstable {states} only, with no effect on the outcome: {more}. See --json."


def _living(found: Bifurcations, n: np.ndarray) -> np.ndarray:
    return np.where(found._signed or False, np.nan, n)


def _followed_at(found: Bifurcations, value: float) -> str:
    for branch in found.branches:
        if branch.value[0] <= value <= branch.value[-1]:
            n = _living(found, branch.abundance[np.searchsorted(branch.value, value)])
            return f"{(n > 0).sum()} of {(n >= 0).sum()} species coexist"
    return "no state was followed" if not found.ok else "the state is jumping"


def _cycles_at(found: Bifurcations, value: float) -> list[str]:
    """The stable ones."""
    words = []
    for branch in found.cycles:
        for i in np.flatnonzero(np.diff(branch.value > value)):
            ends = branch.value[i : i + 2]
            share = (value - ends[0]) / (ends[1] - ends[0])
            if branch.stable[i] and branch.stable[i + 1]:
                period = branch.period[i] ** (1 - share) * branch.period[i + 1] ** share
                who = describe_state(found.species, _living(found, branch.maximum[i]))
                who = who.replace("settle", "are")
                words.append(f"{who} on a cycle, with a period of about {period:.3g}")
    return list(dict.fromkeys(words))


def _event(found: Bifurcations, row: int) -> str:
    if found.kind[row] == "pattern":
        k = found.wavenumber[row]
        return f"waves of length {2 * np.pi / k:.6g} (wavenumber {k:.6g}) start or stop growing"
    if found.invader[row] is None:
        return _EVENTS[found.criticality[row] or found.kind[row]]
    (invader,) = species_list(found.species, np.array(found.species, object) == found.invader[row])
    if found._followed:
        return f"{invader} {'invades' if found.invades_above[row] else 'is lost'}"
    residents = species_list(found.species, _living(found, found.abundance[row]) > 0)
    many = f"the {len(residents)} residents"
    host = (
        "an empty habitat" if not residents else and_list(residents) if len(residents) < 4 else many
    )
    host = f"the cycle of {host}" if found.kind[row] == "cycle-transcritical" else host
    sides = ("above", "below") if found.invades_above[row] else ("below", "above")
    return f"{invader} can invade {host} {sides[0]} this value, but not {sides[1]} it"
