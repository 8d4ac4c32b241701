"""Which of two competitors wins, from what each can do alone and when rare."""

import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _limits
from ..._checks import array_namespace, as_vector, check_bounds, is_traced, to_numpy
from ..._errors import InputError, printable
from ..._precision import warn_if_single
from ..._text import capitalised, species_phrase
from ..._types import Numbers
from ...compiling import tuned_jit
from ...models import Community, Competition, Model, names_of
from ...solving import digits, round_to_zero
from .._orbits.periodic import forced_rate
from .._rates.filippov import resting
from .._rates.freezing import family_frozen_in_time
from .._rates.groups import invasion_at, invasion_rounding
from .._rates.growth_rate import GrowthRate, growth_rate_at, growth_rate_of_family, is_forced
from .._states.coordinates import coordinates_for
from .capacity import capacities
from .mutual import Invasions, in_seasons


class RegimeCode(enum.IntEnum):
    FIRST = 0
    SECOND = 1
    COEXISTENCE = 2
    FOUNDER_CONTROL = 3
    BOUNDARY = 4
    NEITHER = 5
    UNLIMITED = 6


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
    """The outcome for two competitors. In a batch, each field has the batch's axes first."""

    _case: Numbers
    growth: Numbers
    """The growth rate of each when rare and alone. With seasons, each rate is a mean over them."""
    capacity: Numbers
    """The abundance of each at rest alone, or its mean over the seasons; 0 if it cannot live."""
    invasion: Numbers
    """The growth rate of each when rare, with the other at rest, or in its periodic state."""
    species: tuple[str, ...] = eqx.field(static=True)
    _linear: bool = eqx.field(static=True)
    """Whether the model is linear, and constant in time. Invasion is then the whole truth."""
    _seasonal: bool = eqx.field(static=True, default=False)

    @property
    def code(self) -> Numbers:
        """0 to 4, for `1-wins`, `2-wins`, `coexistence`, `founder-control` and `degenerate`."""
        return array_namespace(self._case).minimum(self._case, RegimeCode.BOUNDARY.value)

    @property
    def name(self) -> Any:
        """One of the names under `code`. For a batch, an array of them."""
        return np.array(REGIME_NAMES, object)[np.asarray(self._case)]

    @property
    def winner(self) -> Any:
        """The name of the species that can invade the other and cannot be invaded, or None."""
        return np.array([*self.species, *[None] * 5], object)[np.asarray(self._case)]

    @property
    def overlap(self) -> Numbers:
        """Niche overlap: √(S₁ S₂), where S = 1 − `invasion` / `growth`. For Lotka–Volterra
        competition that is √(α₁₂ α₂₁). NaN if either cannot live alone, or helps the other."""
        first, second = self._sensitivities()
        return (first * second) ** 0.5

    @property
    def fitness_ratio(self) -> Numbers:
        """Of 2 to 1: (K₂ / K₁) √(α₁₂ / α₂₁). They coexist between the overlap and its inverse."""
        first, second = self._sensitivities()
        with np.errstate(divide="ignore", invalid="ignore"):
            return (first / second) ** 0.5

    def _sensitivities(self) -> tuple[Numbers, Numbers]:
        """The share of its growth that each loses to the other: α₁₂ K₂ / K₁, and its mirror."""
        xp, living = array_namespace(self), (self.capacity > 0).all(axis=-1, keepdims=True)
        share = 1 - self.invasion / xp.where(living, self.growth, 1)
        share = xp.where(living & (share >= 0), share, np.nan)
        return share[..., 0], share[..., 1]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._case):
            return f"Regime(batch of shape {self._case.shape})"
        return "\n".join(map(printable, explain_regime(self)))


def regime_labels(species: Sequence[str]) -> list[str]:
    """Each `RegimeCode` as a label."""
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
    """The verdict, and the inequalities that decide it."""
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
        can = "can" if rate > 0 else "cannot" if rate < 0 else "is on the edge, and may or may not"
        why = ""
        if regime._linear and capacity:
            sign, (own, other) = "<=>"[int(np.sign(rate)) + 1], ("₁₂"[i], "₁₂"[j])
            pressure = capacity * (1 - rate / growth)
            why = f"K{own} = {capacity:.6g} {sign} α{own}{other} K{other} = {pressure:.6g}, so "
        lines.append(f"  {names[i]} {can} invade {names[j]}: {why}when rare it grows at {rate:.6g}")
    if np.isfinite(regime.overlap) and np.isfinite(regime.fitness_ratio):
        lines.append(
            f"  niche overlap is {regime.overlap:.6g}, and the fitness ratio of {names[1]} to "
            f"{names[0]} is {regime.fitness_ratio:.6g}"
        )
        lines += [_BY_SENSITIVITY] * (not regime._linear)
    return lines


def regime(model: Model, *, at_time: Any = None) -> Regime:
    """Who wins between two competitors, and why. Works under `jit`, `vmap` and `grad`.

    The verdict is that of mutual invasion. For a linear model that is the whole truth. Another
    may have further stable states with both species, which `equilibria` finds. So may one with a
    `period`: there each species invades the other's periodic state, and the rates and capacities
    are means over the period.

    Args:
        model: Any `Model` of two species.
        at_time: For a model that changes in time, when to hold it still.

    Returns:
        A `Regime`, which prints its reasons.

    Examples:
        >>> import lvjax as lv
        >>> lv.regime(lv.Competition(alpha=[[1, 0.5], [1.5, 1]])).name
        '1-wins'
    """
    names = names_of_two_species(model, "A regime")
    coordinates_for(model, names, None, at_time=at_time).lacks_start(
        "regime takes none, and is for open systems: use invasion_rates with initial."
    )
    if at_time is None and is_forced(model, names):
        invasions = in_seasons(forced_rate(model, names, reached=False))
        found = to_numpy(Regime(_case_of(invasions), *invasions[:3], names, False, True))
    else:
        found = to_numpy(regime_at(*growth_rate_at(model, names, at_time)))
    if not is_traced(found) and found._case == RegimeCode.BOUNDARY:
        warn_if_single("a growth rate under about 1e-5 of its terms counts as 0, as one does here")
    return found


def regime_map(
    family: Callable[[Any, Any], Model], x: Any, y: Any, *, at_time: Any = None
) -> Regime:
    """The regime of two competitors for every pair of values.

    Args:
        family: A function from two numbers, x and y, to a model, written with `jax.numpy`.
        x: The values of the first.
        y: Those of the second.
        at_time: When to hold still a model that changes in time, even one with a `period`.

    Returns:
        A `Regime` with an axis for x and one for y.

    Examples:
        >>> import lvjax as lv
        >>> def family(a, b):
        ...     return lv.Competition(alpha=[[1, a], [b, 1]])
        >>> lv.regime_map(family, [0.5, 2], [0.5, 2]).code.tolist()
        [[2, 0], [1, 3]]
    """
    x, y = check_bounds(as_vector(x, "x"), "x"), check_bounds(as_vector(y, "y"), "y")
    if not len(x) * len(y):
        raise InputError("A regime map needs at least one x and one y.")
    _limits.check_limit(len(x) * len(y), _limits.MAP_POINTS, "points in a map")
    names = names_of_two_species(family(x.max(), y.max()), "A regime")
    family = family_frozen_in_time(family, at_time, names)
    rate = growth_rate_of_family(family, (x.min(), y.min()), names, advice=FOR_SEASONS)
    points = array_namespace(x, y).stack(
        array_namespace(x, y).meshgrid(x, y, indexing="ij"), axis=-1
    )
    return to_numpy(regimes_on_grid(rate, points))


def are_two_competitors(model: Any) -> TypeGuard[Model]:
    """Whether a built-in model is one whose `regime` says all."""
    if isinstance(model, Community | Competition) and model.supply is not None:
        return False
    if isinstance(model, Community):
        competes = (model.interactions <= 0).all() and (np.diag(model.interactions) < 0).all()
        return len(model.species) == 2 and bool(competes)
    return isinstance(model, Competition) and len(model.species) == 2


def names_of_two_species(model: Model, what: str) -> tuple[str, ...]:
    """The names of a model's species, if it has two or can have."""
    names = names_of(model, None, prefer=2)
    if len(names) != 2:
        raise InputError(f"{what} needs two species, but this model has {len(names)}.")
    return names


@tuned_jit
def regimes_on_grid(rate: GrowthRate, points: Array) -> Regime:
    """The regime at each `p` in a grid."""
    return jax.lax.map(jax.vmap(lambda p: regime_at(rate, p)), points)


@tuned_jit
def regime_at(rate: GrowthRate, p: Array) -> Regime:
    """The regime at one value of `p`."""
    units, empty, rate = np.eye(2), jnp.zeros(2), resting(rate)

    def when_rare(p: Array, n: Array) -> Array:
        return invasion_at(rate, p, n).rates

    growth = when_rare(p, empty)
    growth = round_to_zero(jnp.abs(growth) <= invasion_rounding(rate, p, empty), growth)
    capacity, limited = capacities(rate, p)
    rates, noise = (
        jnp.stack([of(p, capacity * units[1 - i])[i] for i in (0, 1)])
        for of in (when_rare, partial(invasion_rounding, rate))
    )
    invasion = round_to_zero(jnp.abs(rates) <= noise, rates)
    limited = limited.all() & ~jnp.isnan(invasion).any()
    for state in (empty, *(capacity * units)):
        limited &= rate.admits(p, state)
    if rate.open:
        limited &= ~invasion_at(rate, p, empty).together[0, 1]
    if rate.linear:
        (a, b), (c, d) = rate.with_jacobian(p, empty)[1]
        limited &= ~((b > 0) & (c > 0) & (b * c >= (1 - digits(0.8)) * a * d))
    case = _case_of(Invasions(growth, capacity, invasion, limited))
    return Regime(case, growth, capacity, invasion, rate.species, rate.linear)


def _case_of(found: Invasions) -> Numbers:
    xp, (_, capacity, invasion, limited) = array_namespace(found), found
    lives, invades, repelled = capacity > 0, invasion > 0, invasion < 0
    # One that cannot live alone does not resist, whatever the other's rate.
    holds = lives & (repelled | ((invasion == 0) & ~lives))[::-1]
    cases = {
        RegimeCode.UNLIMITED: ~limited,
        RegimeCode.NEITHER: ~lives.any(),
        RegimeCode.FOUNDER_CONTROL: holds.all(),
        RegimeCode.FIRST: holds[0] & invades[0],
        RegimeCode.SECOND: holds[1] & invades[1],
        RegimeCode.COEXISTENCE: invades.all(),
    }
    case = xp.int8(RegimeCode.BOUNDARY.value)
    for code, condition in reversed(cases.items()):
        case = xp.where(condition, xp.int8(code.value), case)
    return case
