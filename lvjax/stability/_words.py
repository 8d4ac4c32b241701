"""What analysis found, in words that a student can follow."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._text import counted, together
from ..thresholds._bifurcations import Bifurcations
from ._classification import Equilibria, rows_of
from ._dispersion import Dispersion, in_words

_MOST_STATES = 4
_MOST_THRESHOLDS = 20


def _who(found: Equilibria | Bifurcations, chosen: np.ndarray) -> list[str]:
    names = [name for name, wanted in zip(found.species, chosen, strict=True) if wanted]
    if names and all(name.isdecimal() for name in names):
        names[0] = f"species {names[0]}"
    return names


def _state(found: Equilibria, abundance: np.ndarray) -> str:
    living, lost = _who(found, abundance > 0), _who(found, abundance == 0)
    if len(living) <= 1:
        return f"{living[0]} lives alone" if living else "all die out"
    if len(living) > 3 and len(lost) < len(living):
        return f"all but {together(lost)} coexist" if lost else f"all {len(living)} coexist"
    return f"{together(living)} coexist"


def outcome(found: Equilibria) -> str:
    """Where the abundances end."""
    states = [_state(found, n) for n in found.abundance[found.stable][: _MOST_STATES + 1]]
    patterned = found.abundance[found.forms_pattern][: _MOST_STATES + 1]
    states += [f"a pattern grows on the state in which {_state(found, n)}" for n in patterned]
    if len(states) > _MOST_STATES:
        count = found.stable.sum() + found.forms_pattern.sum()
        return f"the start decides between {count:,} stable states"
    if len(states) > 1:
        return "the start decides: either " + ", or ".join(states)
    if states:
        return states[0]
    if "line-of-equilibria" in found.degeneracy:
        return "no one equilibrium attracts: there is a whole line of them"
    if "centre" in found.type:
        return "the abundances oscillate around a centre, and the start sets how widely"
    if (found.eigenvalues.real <= 0).all(axis=1).any():
        return "the model is on a threshold, where eigenvalues do not decide"
    return "no equilibrium is stable, so the abundances cycle, wander or grow without bound"


def on_equilibria(found: Equilibria, *, reached: bool) -> Iterator[str]:
    """The outcome, the table, and how to read it."""
    if reached and found.count:
        yield f"From the scenario's start, {_state(found, found.abundance[0])}."
        invaders = _who(found, found.invasion[0] > 0)
        if invaders or (found.abundance[0] == 0).any():
            yield f"That state can be invaded by {together(invaders or ['no absent species'])}."
    elif not reached:
        yield f"Outcome: {outcome(found)}."
        yield ""
        yield f"{counted(int(found.count), 'equilibrium', 'equilibria')}, where nothing changes:"
    yield from rows_of(found)
    if found.count:
        yield "An equilibrium is stable if every eigenvalue has a negative real part: a small push"
        yield "then dies away. A saddle attracts in some directions only, so it does not last."
    yield from found.notes


def on_waves(found: Equilibria, waves: Mapping[int, Dispersion]) -> Iterator[str]:
    """What grows on some of a field's uniform states, by their rows."""
    yield "These are the uniform states. Their eigenvalues and types are for uniform pushes."
    for row, each in list(waves.items())[:_MOST_STATES]:
        yield f"Where {_state(found, found.abundance[row])}, {in_words(each)}."
        if each.turing is not None and np.isfinite(each.turing.critical_ratio):
            (slow,), (fast,) = (_who(found, each.turing.activator == side) for side in (1, 0))
            yield (
                f"With no ranges, Turing patterns need {fast} to diffuse over "
                f"{each.turing.critical_ratio:.4g} times as fast as {slow}, "
                f"{'which it does' if each.turing.met else 'which it does not'}."
            )


def on_thresholds(
    found: Bifurcations, key: str, at: Callable[[float], Equilibria]
) -> Iterator[str]:
    """The outcome on each stretch of the range, and what happens between two stretches."""
    low, high = float(found.low), float(found.high)
    rows, groups = np.flatnonzero(found.changes_outcome), []
    for row in rows:
        if groups and found.value[row] - found.value[groups[-1][0]] < 1e-8 * (high - low):
            groups[-1].append(row)
        else:
            groups.append([row])
    values = [low, *(float(found.value[group[0]]) for group in groups), high]
    if groups:
        passed = counted(len(groups), "threshold")
        yield f"As {key} goes from {low:g} to {high:g}, it passes {passed}:"
    else:
        yield f"There is no threshold as {key} goes from {low:g} to {high:g}:"
    for number in range(min(len(groups), _MOST_THRESHOLDS) + 1):
        start, end = values[number : number + 2]
        for row in groups[number - 1][:4] if number else ():
            yield f"    at {start:.9g} ({found.kind[row]}), {_event(found, row)}"
        if end - start > 1e-8 * (high - low):
            yield f"  from {start:.6g} to {end:.6g}: {outcome(at(0.5137 * start + 0.4863 * end))}"
    if len(groups) > _MOST_THRESHOLDS:
        yield f"  and {len(groups) - _MOST_THRESHOLDS} more: see --json"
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
    (invader,) = _who(found, np.array(found.species, object) == found.invader[row])
    residents = _who(found, found.abundance[row] > 0)
    many = f"the {len(residents)} residents"
    host = (
        "an empty habitat" if not residents else together(residents) if len(residents) < 4 else many
    )
    sides = ("above", "below") if found.invades_above[row] else ("below", "above")
    return f"{invader} can invade {host} {sides[0]} this value, but not {sides[1]} it"
