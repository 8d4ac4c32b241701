"""Which of two competitors wins, by the invasion criterion: both stay if each grows when rare."""

import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ... import _limits
from ..._checks import array_namespace, as_vector, check_bounds, is_traced, to_numpy
from ..._errors import InputError, printable
from ..._precision import warn_if_single
from ..._text import capitalised, species_phrase
from ..._types import Numbers, Scalar, Vector
from ...compiling import tuned_jit
from ...models import Community, Competition, Model, names_of
from ...solving import round_to_zero
from .._orbits.periodic import forced_rate
from .._rates.filippov import with_sliding_states
from .._rates.freezing import family_frozen_in_time
from .._rates.groups import invasion_at, invasion_rounding
from .._rates.growth_rate import (
    GrowthRate,
    Parameters,
    growth_rate_at,
    growth_rate_of_family,
    is_forced,
)
from .._rates.tolerances import ROUNDING
from .._states.coordinates import coordinates_for
from .capacity import capacities
from .mutual import MutualInvasion, seasonal_invasion


class RegimeCode(enum.IntEnum):
    """The outcomes for two species. `Regime.code` gives the last three as one: degenerate."""

    FIRST = 0
    """The first species wins."""
    SECOND = 1
    COEXISTENCE = 2
    FOUNDER_CONTROL = 3
    BOUNDARY = 4
    """A growth rate is exactly 0, so the model lies between two regimes."""
    NEITHER = 5
    """Neither species can live alone."""
    UNLIMITED = 6
    """They are not two self-limited competitors, so invasion does not decide."""


REGIME_NAMES = ("1-wins", "2-wins", "coexistence", "founder-control", *["degenerate"] * 3)
FOR_SEASONS = (
    "To follow the seasons of a model without space, use bifurcations along one parameter, "
    "or regime for each pair of values."
)
_VERDICTS = (
    "{0} wins from any start, and {1} dies out.",
    "{1} wins from any start, and {0} dies out.",
    "They coexist: each can invade the other.",
    "Founder control: neither can invade the other, so the start decides who wins.",
    "Degenerate: a growth rate is exactly 0, so the model sits on the border between regimes.",
    "Degenerate: neither species can live, even alone.",
    "Degenerate: these are not two self-limited competitors, or something flows in, so invasion "
    "does not decide.",
)


_BY_SENSITIVITY = (
    "  both are by Carroll, Cardinale and Nisbet's definition: √(S₁ S₂) and √(S₁ / S₂), where S is "
    "the share of its growth when rare that each loses to the other"
)


class Regime(eqx.Module):
    """The outcome of competition between two species: the result of `regime` and `regime_map`.

    It prints the verdict, and the inequalities that decide it. In a batch or a map, each array has
    the batch's axes first. With seasons, each rate and capacity is a mean over the period.

    Attributes:
        growth: The growth rate of each species when rare and alone, of shape (2,).
        capacity: The equilibrium of each alone, of shape (2,); 0 if it cannot live alone.
        invasion: The growth rate of each when rare, with the other at its equilibrium or in its
            periodic state. Its shape is (2,).
        species: The two names.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> outcome = lv.regime(lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]]))
        >>> print(outcome.name, outcome.invasion.round(2))
        coexistence [0.6 0.2]
        >>> print(outcome.overlap.round(4))  # √(0.5 × 0.6)
        0.5477
    """

    _case: Int[Numbers, "*batch"]
    """A `RegimeCode`."""
    growth: Float[Numbers, "*batch species"]
    capacity: Float[Numbers, "*batch species"]
    invasion: Float[Numbers, "*batch species"]
    species: tuple[str, ...] = eqx.field(static=True)
    _linear: bool = eqx.field(static=True)
    """Whether the model is linear, and constant in time. Invasion is then the whole truth."""
    _seasonal: bool = eqx.field(static=True, default=False)

    @property
    def code(self) -> Int[Numbers, "*batch"]:
        """The regime as a number, which unlike `name` works under `jit`.

        It is 0 to 4, for `1-wins`, `2-wins`, `coexistence`, `founder-control` and `degenerate`.
        """
        return array_namespace(self._case).minimum(self._case, RegimeCode.BOUNDARY.value)

    @property
    def name(self) -> str | np.ndarray:
        """The regime as a string, or for a batch an array of them.

        It is `1-wins`, `2-wins`, `coexistence` or `founder-control`. Or it is `degenerate`: if a
        growth rate is exactly 0, if neither can live, or if they are not self-limited competitors.
        """
        return np.array(REGIME_NAMES, object)[np.asarray(self._case)]

    @property
    def winner(self) -> str | np.ndarray | None:
        """The name of the species that can invade the other and cannot be invaded, or None."""
        return np.array([*self.species, *[None] * 5], object)[np.asarray(self._case)]

    @property
    def overlap(self) -> Float[Numbers, "*batch"]:
        """The niche overlap √(S₁ S₂), where S = 1 − `invasion` / `growth`.

        For Lotka–Volterra competition that is √(α₁₂ α₂₁). It is NaN if either species cannot live
        alone, or helps the other.
        """
        first, second = self._sensitivities()
        return (first * second) ** 0.5

    @property
    def fitness_ratio(self) -> Float[Numbers, "*batch"]:
        """The fitness of species 2 over that of 1: √(S₁ / S₂), where S = 1 − `invasion` / `growth`.

        For Lotka–Volterra competition that is (K₂ / K₁) √(α₁₂ / α₂₁). The two coexist if it lies
        between the `overlap` and its inverse.
        """
        first, second = self._sensitivities()
        with np.errstate(divide="ignore", invalid="ignore"):
            return (first / second) ** 0.5

    def _sensitivities(self) -> tuple[Numbers, Numbers]:
        """Return the share of its growth that each loses to the other: α₁₂ K₂ / K₁, and so on."""
        xp = array_namespace(self)
        living = (self.capacity > 0).all(axis=-1, keepdims=True)
        share = 1 - self.invasion / xp.where(living, self.growth, 1)
        share = xp.where(living & (share >= 0), share, np.nan)
        return share[..., 0], share[..., 1]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._case):
            return f"Regime(batch of shape {self._case.shape})"
        return "\n".join(map(printable, explain_regime(self)))


def regime_labels(species: Sequence[str]) -> list[str]:
    """Return a label for each `RegimeCode`, for the legend of a map."""
    wins = [f"{species_phrase(name)} wins" for name in species]
    return [
        *wins,
        "coexistence",
        "founder control",
        "degenerate",
        "neither lives",
        "not competitors",
    ]


def explain_regime(regime: Regime) -> list[str]:
    """Return lines of text: the verdict, and the inequalities that decide it."""
    names = [species_phrase(name) for name in regime.species]
    verdict = _VERDICTS[int(regime._case)].format(*names)
    if not regime._linear:
        verdict = verdict.replace(" from any start", "")
    lines = [capitalised(verdict)]
    if regime._case == RegimeCode.UNLIMITED:
        return lines
    if regime._seasonal:
        lines.append("  each rate is a mean over the seasons, on the resident's periodic state")
    for i, j in ((0, 1), (1, 0)):
        growth, capacity, rate = (
            float(x[i]) for x in (regime.growth, regime.capacity, regime.invasion)
        )
        if not capacity:
            lines.append(f"  {names[i]} cannot live alone: when rare it grows at {growth:.6g}")
        if not regime.capacity[j] or not (capacity or rate > 0):
            continue
        if rate > 0:
            can = "can"
        elif rate < 0:
            can = "cannot"
        else:
            can = "is on the edge, and may or may not"
        why = ""
        if regime._linear and capacity:
            sign = {-1: "<", 0: "=", 1: ">"}[int(np.sign(rate))]
            own, other = "₁₂"[i], "₁₂"[j]
            pressure = capacity * (1 - rate / growth)
            why = f"K{own} = {capacity:.6g} {sign} α{own}{other} K{other} = {pressure:.6g}, so "
        lines.append(f"  {names[i]} {can} invade {names[j]}: {why}when rare it grows at {rate:.6g}")
    if np.isfinite(regime.overlap) and np.isfinite(regime.fitness_ratio):
        lines.append(
            f"  niche overlap is {regime.overlap:.6g}, and the fitness ratio of {names[1]} to "
            f"{names[0]} is {regime.fitness_ratio:.6g}"
        )
        if not regime._linear:
            lines.append(_BY_SENSITIVITY)
    return lines


def regime(model: Model, *, at_time: Scalar | None = None) -> Regime:
    """Tell who wins between two competitors, and why.

    The verdict is that of mutual invasion: the two coexist if each can grow when rare, with the
    other at its equilibrium. In Lotka–Volterra competition, species 1 can if K₁ > α₁₂ K₂. If only
    one can, it wins. If neither can, the start decides, which is founder control.

    For a linear model that is the whole truth. Another may have further stable states with both
    species, which `equilibria` finds. So may one with a `period`: there each species invades the
    other's periodic state, and the rates and capacities are means over the period.

    It works under `jit`, `vmap` and `grad`.

    Args:
        model: Any `Model` of two species.
        at_time: For a model that changes in time, when to hold it still. By default one with a
            `period` keeps its seasons, and any other is held at 0, with a warning.

    Returns:
        A `Regime`, which prints its reasons. Its `name` is `1-wins`, `2-wins`, `coexistence`,
        `founder-control` or `degenerate`.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> lv.regime(lv.Competition(alpha=[[1, 0.5], [1.5, 1]])).name
        '1-wins'
    """
    names = names_of_two_species(model, "A regime")
    coordinates_for(model, names, None, at_time=at_time).lacks_start(
        "regime takes none, and is for open systems: use invasion_rates with initial."
    )
    if at_time is None and is_forced(model, names):
        invasions = seasonal_invasion(forced_rate(model, names, reached=False))
        growth, capacity, invasion, _ = invasions
        case = _case_of(invasions)
        found = to_numpy(
            Regime(case, growth, capacity, invasion, names, _linear=False, _seasonal=True)
        )
    else:
        found = to_numpy(regime_at(*growth_rate_at(model, names, at_time)))
    if not is_traced(found) and found._case == RegimeCode.BOUNDARY:
        warn_if_single("a growth rate under about 1e-5 of its terms counts as 0, as one does here")
    return found


def regime_map(
    family: Callable[[Any, Any], Model], x: Vector, y: Vector, *, at_time: Scalar | None = None
) -> Regime:
    """Find the regime of two competitors at every point of a grid of two parameters.

    Each point is judged as by `regime`, by mutual invasion, and all in one compiled program.

    Args:
        family: A function from two numbers, x and y, to a model of two species. It is traced, so
            write it with `jax.numpy`.
        x: The values of its first argument, of shape (x,).
        y: The values of its second, of shape (y,).
        at_time: When to hold still a model that changes in time, even one with a `period`. By
            default that is 0, with a warning.

    Returns:
        A `Regime` whose `code` and `name` have shape (x, y), and whose `growth`, `capacity` and
        `invasion` have shape (x, y, 2).

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(a, b):
        ...     return lv.Competition(alpha=[[1, a], [b, 1]])
        >>> lv.regime_map(family, [0.5, 2], [0.5, 2]).name.tolist()
        [['coexistence', '1-wins'], ['2-wins', 'founder-control']]
    """
    xs = check_bounds(as_vector(x, "x"), "x")
    ys = check_bounds(as_vector(y, "y"), "y")
    if not len(xs) * len(ys):
        raise InputError("A regime map needs at least one x and one y.")
    _limits.check_limit(len(xs) * len(ys), _limits.MAP_POINTS, "points in a map")
    names = names_of_two_species(family(xs.max(), ys.max()), "A regime")
    family = family_frozen_in_time(family, at_time, names)
    rate = growth_rate_of_family(family, (xs.min(), ys.min()), names, advice=FOR_SEASONS)
    xp = array_namespace(xs, ys)
    points = xp.stack(xp.meshgrid(xs, ys, indexing="ij"), axis=-1)
    return to_numpy(regimes_on_grid(rate, points))


def are_two_competitors(model: object) -> TypeGuard[Model]:
    """Whether this is a built-in model of two linear competitors, whose `regime` says all."""
    if isinstance(model, Community | Competition) and model.supply is not None:
        return False
    if isinstance(model, Community):
        competes = (model.interactions <= 0).all() and (np.diag(model.interactions) < 0).all()
        return len(model.species) == 2 and bool(competes)
    return isinstance(model, Competition) and len(model.species) == 2


def names_of_two_species(model: Model, what: str) -> tuple[str, ...]:
    """Return the names of a model's two species, or raise an error that says `what` needs two."""
    names = names_of(model, None, prefer=2)
    if len(names) != 2:
        raise InputError(f"{what} needs two species, but this model has {len(names)}.")
    return names


@tuned_jit
def regimes_on_grid(rate: GrowthRate, points: Float[Numbers, "rows columns parameters"]) -> Regime:
    """Return the regime at each `p` of a grid, one row at a time."""
    return jax.lax.map(jax.vmap(lambda p: regime_at(rate, p)), points)


@tuned_jit
def regime_at(rate: GrowthRate, p: Parameters) -> Regime:
    """Return the regime of a rate of two species, at one value of `p`."""
    units = np.eye(2)
    empty = jnp.zeros(2)
    rate = with_sliding_states(rate)

    def when_rare(p: Array, n: Array) -> Array:
        return invasion_at(rate, p, n).rates

    def on_the_other(function: Callable[[Array, Array], Array]) -> Array:
        """Evaluate a function for each species, with the other alone at its capacity."""
        return jnp.stack([function(p, capacity * units[1 - i])[i] for i in (0, 1)])

    growth = when_rare(p, empty)
    growth = round_to_zero(jnp.abs(growth) <= invasion_rounding(rate, p, empty), growth)
    capacity, limited = capacities(rate, p)
    rates = on_the_other(when_rare)
    noise = on_the_other(partial(invasion_rounding, rate))
    invasion = round_to_zero(jnp.abs(rates) <= noise, rates)

    limited = limited.all() & ~jnp.isnan(invasion).any()
    for state in (empty, *(capacity * units)):
        limited &= rate.admits(p, state)
    if rate.open:
        limited &= ~invasion_at(rate, p, empty).together[0, 1]
    if rate.linear:
        # Mutualists whose help outweighs their self-limitation grow without bound.
        (a, b), (c, d) = rate.with_jacobian(p, empty)[1]
        limited &= ~((b > 0) & (c > 0) & (b * c >= (1 - ROUNDING()) * a * d))
    case = _case_of(MutualInvasion(growth, capacity, invasion, limited))
    return Regime(case, growth, capacity, invasion, rate.species, rate.linear)


def _case_of(found: MutualInvasion) -> Int[Numbers, ""]:
    """Return the first `RegimeCode` whose condition holds, or else that of a boundary."""
    xp = array_namespace(found)
    _, capacity, invasion, limited = found
    lives = capacity > 0
    invades, repelled = invasion > 0, invasion < 0
    # One that cannot live alone does not resist, whatever the other's rate.
    resists = lives & (repelled | ((invasion == 0) & ~lives))[::-1]
    cases = {
        RegimeCode.UNLIMITED: ~limited,
        RegimeCode.NEITHER: ~lives.any(),
        RegimeCode.FOUNDER_CONTROL: resists.all(),
        RegimeCode.FIRST: resists[0] & invades[0],
        RegimeCode.SECOND: resists[1] & invades[1],
        RegimeCode.COEXISTENCE: invades.all(),
    }
    case = xp.int8(RegimeCode.BOUNDARY.value)
    for code, condition in reversed(cases.items()):
        case = xp.where(condition, xp.int8(code.value), case)
    return case
