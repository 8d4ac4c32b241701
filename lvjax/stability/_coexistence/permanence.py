"""Permanence: whether all species persist from any positive start, as far as that can be proved.

`_verdict` tries the proofs in turn. Those by the boundary use the invasion graph (Hofbauer and
Schreiber 2022), or an average Lyapunov function, whose weights come from a linear programme.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from ... import _limits
from ..._checks import refuse_tracing, to_numpy
from ..._precision import Tolerance
from ..._text import and_list
from ..._types import Initial, Scalar
from ...compiling import quick_jit
from ...models import Model, check_model, prepare
from ...trajectories import species_and_initial
from .._equilibria import equilibria
from .._rates.growth_rate import GrowthRate, SpeciesOption, growth_rate_at, rate_in_time
from .._rates.tolerances import DOUBLE_ROOT_ERROR, ROUNDING
from .._states.classification import Equilibria, Scope
from .._words import species_list

# The invasion graph is built for no more communities than this.
_MOST_NODES = 4096
# A weighted sum of invasion rates, scaled to be near 1, counts as positive above this: 2e-9.
_POSITIVE_SUM = Tolerance(0.55)
# A matrix is negative definite if its eigenvalues are under minus this share of it: 4e-10.
_DEFINITE = Tolerance(0.6)

LinearTerms = tuple[Float[np.ndarray, " species"], Float[np.ndarray, "species species"]]
"""The r and A of a model whose per-capita rates are r + A n."""


@dataclasses.dataclass(frozen=True, repr=False)
class Permanence:
    """A verdict on permanence, with its proof and the invasion graph: the result of `permanence`.

    Attributes:
        permanent: True or False if that could be proved, and otherwise None.
        reason: The proof, or what stood in its way, in words.
        communities: The `Equilibria` of the model, which are the nodes of the invasion graph.

    Examples:
        The empty habitat, in row 0, leads to every other state. Each species alone leads to both.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> verdict = lv.permanence(model)
        >>> verdict.permanent
        True
        >>> verdict.edges.tolist()
        [[0, 1], [0, 2], [0, 3], [1, 3], [2, 3]]
    """

    permanent: bool | None
    reason: str
    communities: Equilibria

    @property
    def edges(self) -> Int[np.ndarray, "_ 2"]:
        """The edges of the invasion graph, as pairs of rows of `communities`, of shape (edges, 2).

        One community leads to another if all who are gained can invade the first, and none who are
        lost can invade the second.
        """
        advice = "Leave out some species."
        _limits.check_limit(len(self.communities), _MOST_NODES, "communities in a graph", advice)
        return np.argwhere(
            _invasion_graph(self.communities._living != 0, self.communities.invasion)
        )

    def __repr__(self) -> str:
        verdicts = {True: "Permanent", False: "Not permanent", None: "Permanence is undecided"}
        return f"{verdicts[self.permanent]}: {self.reason}."


def permanence(
    model: Model,
    initial: Initial | None = None,
    *,
    totals_of: Initial | None = None,
    at_time: Scalar | None = None,
    species: SpeciesOption = None,
) -> Permanence:
    """Prove or disprove that all species persist, from every positive start.

    A model is permanent, or uniformly persistent, if all abundances end between fixed positive
    bounds. Positive invasion rates are not enough for that: a heteroclinic cycle may attract.

    Permanence is claimed only for a linear (Lotka–Volterra) model: by Volterra's Lyapunov function,
    an acyclic invasion graph (Hofbauer and Schreiber 2022), or an average Lyapunov function. It is
    denied for any model in which some sub-community resists all who are absent, and for a linear
    one with no single inner equilibrium, or with a heteroclinic cycle that attracts. It does not
    work under `jit`, `vmap` or `grad`.

    Args:
        model: Any `Model`.
        initial: Abundances of shape (species,), one number for all, or a dict by species name. If
            given, only the state that is reached from there is looked at, which works for any
            number of species. By default every subset of the species is.
        totals_of: For a closed system, a start in the same form, which sets its totals. By default
            `initial` sets them.
        at_time: For a model that changes in time, when to hold it still. By default one with a
            `period` is judged by its periodic states, and any other is left undecided.
        species: Their number or names, if the model leaves that open. By default there are the
            fewest that it accepts.

    Returns:
        A `Permanence`, which prints its reason. Its `permanent` is True, False, or None if neither
        could be proved.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> lv.permanence(lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]]))
        Permanent: by Volterra's Lyapunov function, every run comes to the inner equilibrium.
        >>> lv.permanence(lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.9, 1]]))
        Not permanent: no absent species can invade species 1.
    """
    if initial is not None:
        species, initial = species_and_initial(model, initial, species)
    model = prepare(check_model(model), species)
    refuse_tracing("permanence", "Use invasion_rates.", model, initial, totals_of, at_time)
    found = equilibria(model, initial, totals_of=totals_of, at_time=at_time, species=species)
    terms = None
    if not (found._periodic or found._signed):
        terms = linear_terms(model, found.species, at_time or 0)
    return permanence_of(found, terms, model if at_time is None else None)


_with_jacobian = quick_jit(GrowthRate.with_jacobian)


def linear_terms(model: Model, species: SpeciesOption, time: Scalar | None) -> LinearTerms | None:
    """Return r and A if the per-capita rates at this time are r + A n, and otherwise None."""
    rate, time = growth_rate_at(model, species, time)
    if not rate.linear:
        return None
    return to_numpy(_with_jacobian(rate, time, np.zeros(len(rate.species))))


def permanence_of(found: Equilibria, terms: LinearTerms | None, model: Model | None) -> Permanence:
    """Judge permanence from a model's states and its `linear_terms`.

    The `model` is only asked whether it changes in time. Give None if it is held still on purpose.
    """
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


def _verdict(found: Equilibria, terms: LinearTerms | None) -> tuple[bool | None, str]:
    """Try each proof in turn. Return whether the model is permanent, or None; and the reason."""
    present = found._living != 0
    rates = found.invasion
    inner = present.all(axis=1)
    if found._drained.any():
        drained = and_list(species_list(found.species, found._drained))
        return False, f"a fixed outflow can empty {drained}"
    uninvadable = ~inner & (present | (rates < 0)).all(axis=1) & (found.type != "singular")
    if uninvadable.any():
        row = np.argmax(uninvadable * (1 + found.stable))  # a stable one, if there is any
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
    return _verdict_from_boundary(found.species, present[~inner], rates[~inner])


def _verdict_from_boundary(
    species: tuple[str, ...],
    present: Bool[np.ndarray, "states species"],
    rates: Float[np.ndarray, "states species"],
) -> tuple[bool | None, str]:
    """Judge a bounded linear model by the invasion rates at its boundary equilibria.

    Those are enough, since in such a model every run on a face has an equilibrium's mean rates.
    """
    on_cycles = None
    if len(present) <= _MOST_NODES and (present | (rates != 0)).all():
        on_cycles = _nodes_on_cycles(_invasion_graph(present, rates))
        if not on_cycles.any():
            return True, "every sub-community can be invaded, and the invasion graph has no cycle"
    if _has_positive_weighting(rates):
        return True, "a weighted sum of the invasion rates is positive in every sub-community"
    # A heteroclinic cycle may hold all the species, or only those on the cycles of the graph.
    candidates = [np.ones(len(species), bool)]
    if on_cycles is not None:
        candidates += [np.asarray(present[on_cycles].any(axis=0))]
    for chosen in candidates:
        within = ~present[:, ~chosen].any(axis=1) & ~present[:, chosen].all(axis=1)
        # Nothing comes back to an empty habitat in which all grow.
        within &= present.any(axis=1) | (rates[:, chosen] <= 0).any(axis=1)
        if (rates[within][:, ~chosen] < 0).all() and _has_positive_weighting(
            -rates[within][:, chosen]
        ):
            names = and_list(species_list(species, chosen))
            return False, (
                f"sub-communities of {names} replace one another in a "
                "heteroclinic cycle that attracts, so each species in turn becomes ever rarer"
            )
    return None, (
        "no sub-community resists all invaders, but they may replace one another in a cycle, and "
        "no average Lyapunov function shows whether that attracts"
    )


def _invasion_graph(
    present: Bool[np.ndarray, "states species"], rates: Float[np.ndarray, "states species"]
) -> Bool[np.ndarray, "states states"]:
    """Return the adjacency matrix of the invasion graph: whether community i leads to j."""
    # As floats, so that fast matrix products can count species.
    members = present.astype(np.float32)
    cannot_invade = (~present & ~(rates > 0)).astype(np.float32)
    not_repelled = (~present & ~(rates < 0)).astype(np.float32)
    lost = members @ (1 - members).T
    obstacles = cannot_invade @ members.T + members @ not_repelled.T
    return (obstacles == 0) & (lost + lost.T > 0)


def _nodes_on_cycles(leads: Bool[np.ndarray, "states states"]) -> Bool[np.ndarray, " states"]:
    """Mark the nodes on or between cycles, by removing sources and sinks until none is left."""
    kept = np.ones(len(leads), bool)
    while True:
        fewer = kept & leads[:, kept].any(axis=1) & leads[kept].any(axis=0)
        if (fewer == kept).all():
            return kept
        kept = fewer


def _has_positive_weighting(rates: Float[np.ndarray, "rows columns"]) -> bool:
    """Whether some positive weights make the sum of every row positive: a linear programme."""
    from scipy.optimize import linprog

    if not rates.any(axis=1).all() or not len(rates):
        return False
    for axis in (0, 1):
        rates = rates / np.abs(rates).max(axis=axis, keepdims=True).clip(1e-300)
    count = rates.shape[1]
    rows = np.eye(count)  # these keep each weight positive
    sums = rates @ np.full(count, 1 / count)
    # Few of the rows bind, so the worst are added until none fails.
    while sums.min() <= _POSITIVE_SUM():
        rows = np.vstack([rows, rates[np.argsort(sums)[:200]]])
        # The unknowns are the weights, which add up to 1, and the least sum, which is maximised.
        best = linprog(
            np.append(np.zeros(count), -1),
            A_ub=np.column_stack([-rows, np.ones(len(rows))]),
            b_ub=np.zeros(len(rows)),
            A_eq=[np.append(np.ones(count), 0)],
            b_eq=[1],
            bounds=(None, None),
        )
        if not best.success:
            return False
        weights = best.x[:-1]
        if (rows @ weights).min() <= _POSITIVE_SUM():
            return False
        sums = rates @ weights
    return True


def _is_dissipative(effects: Float[np.ndarray, "species species"]) -> bool:
    """Whether D A + Aᵀ D is negative definite, for one of two diagonal D that are often enough.

    Volterra's Lyapunov function then makes an inner equilibrium globally stable.
    """
    own = -np.diag(effects)
    if (own <= 0).any():
        return False
    relative = effects / own[:, None]
    # The second D makes the rows and the columns alike in size, whatever the species' units.
    balance = np.ones(len(own))
    squares = np.abs(relative) ** 2
    for _ in range(30):
        balance *= ((squares.T @ balance / balance) / (squares @ (1 / balance) * balance)) ** 0.25
    for scale in (np.ones(len(own)), np.sqrt(balance)):
        matrix = relative * scale[:, None] / scale
        if np.linalg.eigvalsh(matrix + matrix.T)[-1] < -_DEFINITE() * np.abs(matrix).max():
            return True
    return False


def _is_bounded(
    growth: Float[np.ndarray, " species"], effects: Float[np.ndarray, "species species"]
) -> bool:
    """Whether one of three sufficient conditions shows that the abundances stay bounded."""
    own = np.diag(effects)
    helps = np.where(np.eye(len(growth)), 0, effects).clip(0)
    # Even with no competition, each limits itself more than the others help it.
    if (own < 0).all() and np.abs(
        np.linalg.eigvals(helps / own[:, None])
    ).max() < 1 - DOUBLE_ROOT_ERROR():
        return True
    # Or in some currency no one gains more than its food loses, and each is limited or starves.
    if ((own < 0) | ((own == 0) & (growth < 0))).all() and (effects.T[helps > 0] < 0).all():
        with np.errstate(all="ignore"):
            log_loss = np.where(helps > 0, np.log(-effects.T / helps), np.inf)
        # There is such a currency unless these logs have a negative cycle: Floyd–Warshall finds it.
        for middle in range(len(log_loss)):
            log_loss = np.minimum(log_loss, log_loss[:, middle, None] + log_loss[middle])
        if (np.diag(log_loss) > -ROUNDING()).all():
            return True
    return _is_dissipative(effects)
