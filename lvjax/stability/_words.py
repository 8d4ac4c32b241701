"""Equilibria and waves, in words that a student can follow."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .._text import counted, together
from ._classification import Equilibria, rows_of
from ._dispersion import Dispersion, in_words

_MOST_STATES = 4


def named(species: Sequence[str], chosen: np.ndarray) -> list[str]:
    """The chosen species, as a sentence lists them."""
    names = [name for name, wanted in zip(species, chosen, strict=True) if wanted]
    if names and all(name.isdecimal() for name in names):
        names[0] = f"species {names[0]}"
    return names


def _state(found: Equilibria, abundance: np.ndarray) -> str:
    living, lost = named(found.species, abundance > 0), named(found.species, abundance == 0)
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
    if found._drained.any():
        stock = together(named(found.species, found._drained))
        if not states:
            return (
                f"no equilibrium is stable: {stock} runs out, unless the abundances cycle or grow"
            )
        states.append(f"{stock} runs out")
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
        invaders = named(found.species, found.invasion[0] > 0)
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
            (slow,), (fast,) = (
                named(found.species, each.turing.activator == side) for side in (1, 0)
            )
            yield (
                f"With no ranges, Turing patterns need {fast} to diffuse over "
                f"{each.turing.critical_ratio:.4g} times as fast as {slow}, "
                f"{'which it does' if each.turing.met else 'which it does not'}."
            )
