"""The thresholds along a parameter, in words that a student can follow."""

from collections.abc import Callable, Iterator

import numpy as np

from .._text import counted, together
from ..stability import Equilibria, named, outcome
from ._bifurcations import Bifurcations

_MOST_THRESHOLDS = 20


def on_thresholds(
    found: Bifurcations, key: str, at: Callable[[float], Equilibria]
) -> Iterator[str]:
    """The outcome on each stretch of the range, and what happens between two stretches."""
    low, high = float(found.low), float(found.high)

    def apart(first: float, second: float) -> bool:
        return second - first > 1e-8 * min(high - low, max(abs(first), abs(second)))

    rows, groups = np.flatnonzero(found.changes_outcome), []
    for row in rows:
        if groups and not apart(found.value[groups[-1][0]], found.value[row]):
            groups[-1].append(row)
        else:
            groups.append([row])
    values = [low, *(float(found.value[group[0]]) for group in groups), high]
    if groups:
        passed = counted(len(groups), "threshold")
        yield f"As {key} goes from {low:g} to {high:g}, it passes {passed}:"
    elif not found.ok:
        yield f"No threshold was found as {key} goes from {low:g} to {high:g}:"
    else:
        yield f"There is no threshold as {key} goes from {low:g} to {high:g}:"
    for number in range(min(len(groups), _MOST_THRESHOLDS) + 1):
        start, end = values[number : number + 2]
        for row in groups[number - 1][:4] if number else ():
            yield f"    at {start:.9g} ({found.kind[row]}), {_event(found, row)}"
        if apart(start, end):
            yield f"  from {start:.6g} to {end:.6g}: {outcome(at(0.5137 * start + 0.4863 * end))}"
    if len(groups) > _MOST_THRESHOLDS:
        yield f"  and {len(groups) - _MOST_THRESHOLDS} more: see --json"
    if not found.ok:
        yield "The search could not follow every branch, so a threshold may be missing."
    if others := len(found) - len(rows):
        more = counted(others, "bifurcation")
        yield f"Among unstable equilibria only, with no effect on the outcome: {more}. See --json."


def _event(found: Bifurcations, row: int) -> str:
    if found.kind[row] == "fold":
        return "two equilibria meet and vanish, so the abundances can jump"
    if found.kind[row] == "hopf":
        return "an equilibrium starts or stops attracting, as oscillations around it fade or grow"
    if found.kind[row] == "pattern":
        k = found.wavenumber[row]
        return f"waves of length {2 * np.pi / k:.6g} (wavenumber {k:.6g}) start or stop growing"
    if found.kind[row] == "branch-point":
        return "an equilibrium splits into several"
    (invader,) = named(found.species, np.array(found.species, object) == found.invader[row])
    residents = named(found.species, found.abundance[row] > 0)
    many = f"the {len(residents)} residents"
    host = (
        "an empty habitat" if not residents else together(residents) if len(residents) < 4 else many
    )
    sides = ("above", "below") if found.invades_above[row] else ("below", "above")
    return f"{invader} can invade {host} {sides[0]} this value, but not {sides[1]} it"
