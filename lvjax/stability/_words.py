"""Equilibria and waves, in words that a student can follow."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._text import and_list
from .._types import Numbers
from ._space.dispersion import Dispersion, describe_fastest_wave
from ._states.classification import Equilibria, table_lines

# No more states than this are described one by one.
_MOST_STATES = 4


def species_list(species: Sequence[str], chosen: Bool[Numbers, " species"]) -> list[str]:
    """Return the names of the chosen species, for a sentence: "species 1", "2" for mere numbers."""
    names = [name for name, wanted in zip(species, chosen, strict=True) if wanted]
    if names and all(name.isdecimal() for name in names):
        names[0] = f"species {names[0]}"
    return names


def describe_state(species: Sequence[str], abundance: Float[Numbers, " species"]) -> str:
    """Return a clause on who lives in a state, such as "hare and lynx coexist"."""
    living, lost = species_list(species, abundance > 0), species_list(species, abundance == 0)
    if not (living or lost):
        return "the variables settle"
    if len(living) <= 1:
        return f"{living[0]} lives alone" if living else "all die out"
    if min(len(living), len(lost)) > 12:
        return f"{len(living)} of {len(living) + len(lost)} species coexist"
    if len(living) > 3 and len(lost) < len(living):
        return f"all but {and_list(lost)} coexist" if lost else f"all {len(living)} coexist"
    return f"{and_list(living)} coexist"


def _state_clause(found: Equilibria, abundance: np.ndarray) -> str:
    return describe_state(found.species, abundance)


def describe_outcome(found: Equilibria, cycles: Sequence[str] | None = None) -> str:
    """Return a clause on where the abundances end.

    `cycles` are clauses for the stable cycles, or None if those were not looked for.
    """
    if found._needs_start:
        return f"it depends on {found._kept}, which the start sets"
    states = []
    for row in np.flatnonzero(found.stable)[: _MOST_STATES + 1]:
        clause = _state_clause(found, found._living[row])
        if found.abundance[row].any() and found.period[row] > 0:
            clause += f", repeating after {found.period[row]:.6g}"
        states.append(clause)
    states += cycles or ()
    patterned = found._living[found.forms_pattern][: _MOST_STATES + 1]
    states += [
        f"a pattern grows on the state in which {_state_clause(found, n)}" for n in patterned
    ]
    if found._drained.any():
        stock = and_list(species_list(found.species, found._drained))
        if not states:
            return (
                f"no equilibrium is stable: {stock} runs out, unless the abundances cycle or grow"
            )
        states.append(f"{stock} runs out")
    if len(states) > _MOST_STATES:
        count = found.stable.sum() + found.forms_pattern.sum() + len(cycles or ())
        return f"the start decides between {count:,} stable states"
    if len(states) > 1:
        return "the start decides: either " + ", or ".join(states)
    if states:
        return states[0]
    return _why_nothing_is_stable(found, cycles_sought=cycles is not None)


def _why_nothing_is_stable(found: Equilibria, *, cycles_sought: bool) -> str:
    """Return the clause of `describe_outcome` for a model with no stable state."""
    if "line-of-equilibria" in found.degeneracy:
        return "no one equilibrium attracts: there is a whole line of them"
    if "centre" in found.type:
        return "the abundances oscillate around a centre, and the start sets how widely"
    marginal = (found.eigenvalues.real <= 0).all(axis=1)
    if marginal.any():
        if (found.degeneracy[marginal] == "imaginary-eigenvalues").all():
            return "eigenvalues do not decide whether oscillations fade or grow, as at a Hopf point"
        return "the model is on a threshold, where eigenvalues do not decide"
    if found._periodic or cycles_sought:
        lacking = "periodic state" if found._periodic else "equilibrium or cycle"
        return (
            f"no stable {lacking} was found, so the abundances may take longer to repeat, wander "
            "or grow without bound"
        )
    return "no equilibrium is stable, so the abundances cycle, wander or grow without bound"


def describe_equilibria(found: Equilibria, *, reached: bool) -> Iterator[str]:
    """Yield the lines of a report: the outcome, the table, and how to read it.

    If the state was `reached` from a start, they say who can invade it.
    """
    if reached and found.count:
        yield f"From the scenario's start, {_state_clause(found, found._living[0])}."
        invaders = species_list(found.species, found.invasion[0] > 0)
        if invaders or (found._living[0] == 0).any():
            yield f"That state can be invaded by {and_list(invaders or ['no absent species'])}."
    elif not reached:
        yield f"Outcome: {describe_outcome(found)}."
        yield ""
        yield f"{found._counted}, {'as at t = 0' if found._periodic else 'where nothing changes'}:"
    yield from table_lines(found)
    if found.count and found._periodic:
        yield "A periodic state is stable if every Floquet exponent has a negative real part."
    elif found.count:
        yield "An equilibrium is stable if every eigenvalue has a negative real part: a small push"
        yield "then dies away. A saddle attracts in some directions only, so it does not last."
    yield from found.notes


def describe_waves(found: Equilibria, waves: Mapping[int, Dispersion]) -> Iterator[str]:
    """Yield lines on what grows on a field's uniform states. `waves` is keyed by their rows."""
    yield "These are the uniform states. Their eigenvalues and types are for uniform pushes."
    for row, each in list(waves.items())[:_MOST_STATES]:
        yield f"Where {_state_clause(found, found._living[row])}, {describe_fastest_wave(each)}."
        if each.turing is not None and np.isfinite(each.turing.critical_ratio):
            (slow,) = species_list(found.species, each.turing.activator)
            (fast,) = species_list(found.species, ~each.turing.activator)
            yield (
                f"With no ranges, Turing patterns need {fast} to diffuse over "
                f"{each.turing.critical_ratio:.4g} times as fast as {slow}, "
                f"{'which it does' if each.turing.met else 'which it does not'}."
            )
