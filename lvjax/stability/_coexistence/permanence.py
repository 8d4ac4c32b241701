"""Whether all species persist from any positive start, as far as that can be proved."""

import dataclasses
from typing import Any

import numpy as np

from ... import _limits
from ..._checks import refuse_tracing, to_numpy
from ..._text import and_list
from ...compiling import quick_jit
from ...models import Model, check_model, prepare
from ...solving import digits
from ...trajectories import species_and_initial
from .._equilibria import equilibria
from .._rates.growth_rate import GrowthRate, SpeciesOption, growth_rate_at, rate_in_time
from .._states.classification import Equilibria, Scope
from .._words import species_list

# The invasion graph is built for no more communities than this.
_MOST_NODES = 4096


@dataclasses.dataclass(frozen=True, repr=False)
class Permanence:
    """A verdict with its proof, and the invasion graph."""

    permanent: bool | None
    """None if neither could be proved."""
    reason: str
    communities: Equilibria
    """The nodes of the graph."""

    @property
    def edges(self) -> np.ndarray:
        """Pairs of rows of `communities`. One leads to another if all who are gained can invade
        the first, and none who are lost can invade the second."""
        advice = "Leave out some species."
        _limits.check_limit(len(self.communities), _MOST_NODES, "communities in a graph", advice)
        return np.argwhere(_leads(self.communities._living != 0, self.communities.invasion))

    def __repr__(self) -> str:
        verdicts = {True: "Permanent", False: "Not permanent", None: "Permanence is undecided"}
        return f"{verdicts[self.permanent]}: {self.reason}."


def permanence(
    model: Model,
    initial: Any = None,
    *,
    totals_of: Any = None,
    at_time: Any = None,
    species: SpeciesOption = None,
) -> Permanence:
    """Whether, from every positive start, all abundances end between fixed positive bounds.

    Positive invasion rates are not enough for that. It is claimed only for a linear model, by an
    acyclic invasion graph or an average Lyapunov function. It is denied for any model in which
    some sub-community resists all who are absent. The arguments are those of `equilibria`.
    """
    if initial is not None:
        species, initial = species_and_initial(model, initial, species)
    model = prepare(check_model(model), species)
    refuse_tracing("permanence", "Use invasion_rates.", model, initial, totals_of, at_time)
    found = equilibria(model, initial, totals_of=totals_of, at_time=at_time, species=species)
    terms = (
        None
        if found._periodic or found._signed
        else linear_terms(model, found.species, at_time or 0)
    )
    return permanence_of(found, terms, model if at_time is None else None)


_with_jacobian = quick_jit(GrowthRate.with_jacobian)


def linear_terms(model: Model, species: SpeciesOption, time: Any) -> tuple[np.ndarray, ...] | None:
    """r and A, if the rates per head are r + A n."""
    rate, time = growth_rate_at(model, species, time)
    return (
        to_numpy(_with_jacobian(rate, time, np.zeros(len(rate.species)))) if rate.linear else None
    )


def permanence_of(
    found: Equilibria, terms: tuple[np.ndarray, ...] | None, model: Model | None
) -> Permanence:
    """From the states and the `linear_terms` of a `model`; or of one that is meant to be held."""
    if (
        model is not None
        and not found._periodic
        and rate_in_time(model, found.species).program.degree(0)
    ):
        return Permanence(None, "the model changes in time, and has no period", found)
    if found._needs_start:
        return Permanence(None, f"it depends on {found._kept}, which no start has set", found)
    # What is known of linear models does not hold within totals.
    return Permanence(*_verdict(found, None if found._kept else terms), found)


def _verdict(found: Equilibria, terms: tuple[np.ndarray, ...] | None) -> tuple[bool | None, str]:
    present, rates = found._living != 0, found.invasion
    inner = present.all(axis=1)
    if found._drained.any():
        return (
            False,
            f"a fixed outflow can empty {and_list(species_list(found.species, found._drained))}",
        )
    closed = ~inner & (present | (rates < 0)).all(axis=1) & (found.type != "singular")
    if closed.any():
        row = np.argmax(closed * (1 + found.stable))
        who = species_list(found.species, found._living[row] > 0)
        hosts = "an empty habitat" if not who else f"a community of {len(who)}"
        return False, f"no absent species can invade {and_list(who) if 0 < len(who) < 5 else hosts}"
    if terms is None:
        return None, (
            "nothing that was found rules it out, but lvjax can prove it only for a linear model "
            f"{'that is open' if found._kept else 'with no inflow that does not change in time'}"
        )
    growth, effects = terms
    if inner.any() and _is_dissipative(effects):
        return True, "by Volterra's Lyapunov function, every run comes to the inner equilibrium"
    if found._scope == Scope.REACHED:
        return None, "only the state that is reached from the start was looked at"
    if "line-of-equilibria" in found.degeneracy[inner]:
        return False, "a line of equilibria leads to the loss of a species"
    if not found.complete:
        return None, "some nullclines coincide"
    if not inner.any():
        return False, "the species have no equilibrium together, which a linear model needs"
    jacobian = effects * found.abundance[inner][0]
    if np.linalg.slogdet(-jacobian)[0] < 0 or np.trace(jacobian) >= 0:
        return False, (
            "at the inner equilibrium the trace of the Jacobian is not negative, or its "
            "determinant has the wrong sign, so some runs come as near as one likes to a loss or "
            "to infinity"
        )
    if not _is_bounded(growth, effects):
        return None, "the abundances could not be shown to stay bounded"
    return _by_the_boundary(found.species, present[~inner], rates[~inner])


def _by_the_boundary(
    species: tuple[str, ...], present: np.ndarray, rates: np.ndarray
) -> tuple[bool | None, str]:
    """For a bounded linear model, where every run on a face has an equilibrium's mean rates."""
    rings = None
    if len(present) <= _MOST_NODES and (present | (rates != 0)).all():
        rings = _on_cycles(_leads(present, rates))
        if not rings.any():
            return True, "every sub-community can be invaded, and the invasion graph has no cycle"
    if _has_weights(rates):
        return True, "a weighted sum of the invasion rates is positive in every sub-community"
    members = [np.ones(len(species), bool)]
    if rings is not None:
        members += [np.asarray(present[rings].any(axis=0))]
    for chosen in members:
        within = ~present[:, ~chosen].any(axis=1) & ~present[:, chosen].all(axis=1)
        # Nothing comes back to an empty habitat in which all grow.
        within &= present.any(axis=1) | (rates[:, chosen] <= 0).any(axis=1)
        if (rates[within][:, ~chosen] < 0).all() and _has_weights(-rates[within][:, chosen]):
            return False, (
                f"sub-communities of {and_list(species_list(species, chosen))} replace one another in a "
                "heteroclinic cycle that attracts, so each species in turn becomes ever rarer"
            )
    return None, (
        "no sub-community resists all invaders, but they may replace one another in a cycle, and "
        "no average Lyapunov function shows whether that attracts"
    )


def _leads(present: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """By pair of communities: whether the invasion graph has that edge."""
    members, blocked, back = (
        x.astype(np.float32) for x in (present, ~present & ~(rates > 0), ~present & ~(rates < 0))
    )
    differ = members @ (1 - members).T
    return (blocked @ members.T + members @ back.T == 0) & (differ + differ.T > 0)


def _on_cycles(leads: np.ndarray) -> np.ndarray:
    """What is left of a graph without the nodes that lead nowhere, or that nothing leads to."""
    kept = np.ones(len(leads), bool)
    while True:
        fewer = kept & leads[:, kept].any(axis=1) & leads[kept].any(axis=0)
        if (fewer == kept).all():
            return kept
        kept = fewer


def _has_weights(rates: np.ndarray) -> bool:
    """Whether some positive weights make the sum of every row positive: a linear programme."""
    from scipy.optimize import linprog

    if not rates.any(axis=1).all() or not len(rates):
        return False
    for axis in (0, 1):
        rates = rates / np.abs(rates).max(axis=axis, keepdims=True).clip(1e-300)
    count = rates.shape[1]
    rows, weights = np.eye(count), np.full(count, 1 / count)
    # Few of the rows bind, so the worst are added until none fails.
    while (sums := rates @ weights).min() <= digits(0.55):
        rows = np.vstack([rows, rates[np.argsort(sums)[:200]]])
        best = linprog(
            np.append(np.zeros(count), -1),
            np.column_stack([-rows, np.ones(len(rows))]),
            np.zeros(len(rows)),
            [np.append(np.ones(count), 0)],
            [1],
            (None, None),
        )
        if not best.success or (rows @ (weights := best.x[:-1])).min() <= digits(0.55):
            return False
    return True


def _is_dissipative(effects: np.ndarray) -> bool:
    """Whether D A + Aᵀ D is negative definite, for one of two diagonal D that are often enough."""
    own = -np.diag(effects)
    if (own <= 0).any():
        return False
    relative = effects / own[:, None]
    # The second D makes the rows and the columns alike in size, whatever the species' units.
    balance, others = np.ones(len(own)), np.abs(relative) ** 2
    for _ in range(30):
        balance *= ((others.T @ balance / balance) / (others @ (1 / balance) * balance)) ** 0.25
    for scale in (np.ones(len(own)), np.sqrt(balance)):
        matrix = relative * scale[:, None] / scale
        if np.linalg.eigvalsh(matrix + matrix.T)[-1] < -digits(0.6) * np.abs(matrix).max():
            return True
    return False


def _is_bounded(growth: np.ndarray, effects: np.ndarray) -> bool:
    """By any of three sufficient conditions."""
    own, helps = np.diag(effects), np.where(np.eye(len(growth)), 0, effects).clip(0)
    # Even with no competition, each limits itself more than the others help it.
    if (own < 0).all() and np.abs(np.linalg.eigvals(helps / own[:, None])).max() < 1 - digits(0.5):
        return True
    # Or in some currency no one gains more than its food loses, and each is limited or starves.
    if ((own < 0) | ((own == 0) & (growth < 0))).all() and (effects.T[helps > 0] < 0).all():
        with np.errstate(all="ignore"):
            room = np.where(helps > 0, np.log(-effects.T / helps), np.inf)
        for middle in range(len(room)):
            room = np.minimum(room, room[:, middle, None] + room[middle])
        if (np.diag(room) > -digits(0.8)).all():
            return True
    return _is_dissipative(effects)
