"""Who comes to a niche community: the founders, and the arrivals after them."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from .. import _limits
from .._checks import (
    array_namespace,
    as_floats,
    as_integer,
    as_scalar,
    as_vector,
    check_bounds,
    check_key,
    describe_shape,
    is_traced,
)
from .._errors import InputError, short_repr, warn
from .._types import Numbers
from ..models import Niche, as_points, prepare, with_field, wrong_model_error


class Founders(eqx.Module):
    """The species present at t = 0. With no `strength`, each draws its own from the model."""

    position: Numbers
    abundance: Numbers
    strength: Numbers | None
    _is_table: ClassVar[bool] = True

    def __init__(self, position: Any, abundance: Any, strength: Any = None) -> None:
        self.position = _positions(position, "founders")
        self.abundance = _column(abundance, "abundance", "founders", self.position, least=0)
        self.strength = _column(strength, "strength", "founders", self.position, above=0)


class Arrivals(eqx.Module):
    """Immigrants, in any order. With no `strength`, each draws its own from the model."""

    time: Numbers
    position: Numbers
    strength: Numbers | None
    _is_table: ClassVar[bool] = True

    def __init__(self, time: Any, position: Any, strength: Any = None) -> None:
        self.position = _positions(position, "arrivals")
        self.time = _column(time, "time", "arrivals", self.position, least=0)
        self.strength = _column(strength, "strength", "arrivals", self.position, above=0)


def _positions(position: Any, table: str) -> Numbers:
    name = f"The {table}' position"
    array = check_bounds(as_floats(position, name), name, least=0, most=1)
    return array.reshape(1) if array.ndim == 0 else array


def _column(value: Any, column: str, table: str, position: Numbers, **bounds: float) -> Numbers:
    if value is None and column == "strength":
        return None
    name = f"The {table}' {column}"
    array = check_bounds(as_floats(value, name), name, **bounds)
    if array.shape not in ((), (len(position),)):
        raise InputError(
            f"{name} is {describe_shape(array)}, but there are {len(position)} positions."
        )
    return array * np.ones(len(position))


class Immigration(eqx.Module):
    """New species arrive with abundance `size`, `until` a time.

    They come as a Poisson process of the given `rate` (0.004) at uniform positions, by default
    for the first half of the run. Or they come from a table of `arrivals`, by default all of it.

    With `mutation`, each is born of a resident, chosen in proportion to abundance. It lies a normal
    step away along each axis, with this standard deviation. A closed axis reflects the step.
    """

    rate: Numbers
    """None with a table."""
    size: Numbers
    until: Numbers | None
    arrivals: Arrivals | None
    mutation: Numbers | None

    def __init__(
        self,
        rate: Any = None,
        *,
        size: Any = 2.0,
        until: Any = None,
        arrivals: Arrivals | None = None,
        mutation: Any = None,
    ) -> None:
        if arrivals is None and rate is None:
            rate = 0.004
        self.rate = None if rate is None else as_scalar(rate, "immigration.rate")
        self.size = as_scalar(size, "immigration.size")
        self.until = None if until is None else as_scalar(until, "immigration.until")
        self.arrivals = arrivals
        self.mutation = None if mutation is None else as_scalar(mutation, "immigration.mutation")

    def __check_init__(self) -> None:
        check_bounds(self.size, "immigration.size", above=0)
        if self.until is not None:
            check_bounds(self.until, "immigration.until", least=0)
        if self.arrivals is None:
            check_bounds(self.rate, "immigration.rate", least=0)
        elif not isinstance(self.arrivals, Arrivals):
            raise InputError(
                f"arrivals must be lvjax.Arrivals, but is {short_repr(self.arrivals)}."
            )
        elif self.rate is not None:
            raise InputError("Immigration takes a rate or a table of arrivals, not both.")
        if self.mutation is not None:
            check_bounds(self.mutation, "immigration.mutation", least=0)
            if self.arrivals is not None:
                raise InputError(
                    "A table of arrivals gives their positions, so they cannot be mutants too. "
                    "Give immigration.mutation with a rate."
                )


class Colonisation(eqx.Module):
    """Checked rules for a run's founders and arrivals, with the sizes of their arrays."""

    founders: Founders | None
    founder_abundance: Numbers
    immigration: Immigration
    until: Numbers
    founder_count: int = eqx.field(static=True)
    max_arrivals: int = eqx.field(static=True)

    def __init__(
        self,
        model: Niche,
        time: Numbers,
        founders: int | Founders = 200,
        founder_abundance: Any = (1.0, 3.0),
        immigration: Immigration | None = None,
        max_arrivals: int | None = None,
    ) -> None:
        if not isinstance(model, Niche):
            raise wrong_model_error(model, Niche, "Assembly needs a Niche model")
        immigration = Immigration() if immigration is None else immigration
        if not isinstance(immigration, Immigration):
            raise InputError(
                f"immigration must be lvjax.Immigration, but is {short_repr(immigration)}."
            )
        self.immigration = immigration
        self.founder_abundance = _interval(founder_abundance, "founder_abundance")
        if isinstance(founders, Founders):
            as_points(founders.position, model.dimensions, "The founders' position")
            self.founders, self.founder_count = founders, len(founders.position)
        else:
            self.founders, self.founder_count = None, as_integer(founders, "founders")
        _limits.check_limit(self.founder_count, _limits.SPECIES, "founders")

        table, until = immigration.arrivals, immigration.until
        if until is None:
            until = time / 2 if table is None else time
        self.until = array_namespace(until, time).asarray(
            array_namespace(until, time).minimum(until, time)
        )
        if table is not None:
            as_points(table.position, model.dimensions, "The arrivals' position")
            count = len(table.time)
        elif max_arrivals is not None:
            count = as_integer(max_arrivals, "max_arrivals")
        else:
            count = _room_for_arrivals(immigration.rate, self.until)
        _limits.check_limit(count, _limits.ARRIVALS, "arrivals")
        # Tables of similar length share one compilation.
        self.max_arrivals = count if table is None else _round_up(count)
        if table is not None:
            self.immigration = with_field(immigration, ("arrivals",), self._padded(table))

    def _padded(self, table: Arrivals) -> Arrivals:
        """The table in order of time, lengthened with arrivals that never come."""
        xp = array_namespace(table)
        order, extra = xp.argsort(table.time, stable=True), self.max_arrivals - len(table.time)
        return jax.tree.map(
            lambda column: xp.concatenate(
                [
                    xp.asarray(column)[order],
                    np.full((extra, *column.shape[1:]), np.inf if column is table.time else 0.0),
                ]
            ),
            table,
        )

    def is_random(self, model: Niche) -> bool:
        """Whether anything is left to chance."""
        table = self.immigration.arrivals
        if (self.founders is None and self.founder_count) or (table is None and self.max_arrivals):
            return True
        unequal = is_traced(model.spread) or model.spread > 0
        return unequal and any(t is not None and t.strength is None for t in (self.founders, table))

    def warn_if_stillborn(self, threshold: Numbers) -> None:
        """Warn of colonists that are all below the extinction threshold from the start."""
        founders = self.founder_abundance if self.founders is None else self.founders.abundance
        for name, count, sizes in (
            ("founder", self.founder_count, founders),
            ("immigrant", self.max_arrivals, self.immigration.size),
        ):
            if count and not is_traced((sizes, threshold)) and sizes.max() < threshold:
                warn(
                    f"Every {name} starts at {sizes.max():g} or less, below the "
                    f"extinction_threshold of {threshold:g}, and is removed at once."
                )

    def warn_if_barren(self) -> None:
        """Warn of mutation that can bring nothing new."""
        mutation = self.immigration.mutation
        if mutation is None or not self.max_arrivals:
            return
        if not self.founder_count:
            warn("Mutants are born of residents, and there are no founders. Nothing will live.")
        elif not is_traced(mutation) and mutation == 0:
            warn(
                "With a mutation of 0, each arrival has its parent's position. "
                "For immigrants at uniform positions, leave mutation out."
            )

    def parent_shares(self, key: Array) -> Array:
        """For each mutant, a uniform number that picks its parent."""
        return _uniform(jax.random.fold_in(key, 2**31), self.max_arrivals, 1)[:, 0]

    def draw(self, model: Niche, key: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """(points, abundance, strength) of the founders; (time, points, strength) of arrivals.

        Arrivals are in order, and those that never come have an infinite time. A mutant's point is
        its step away from its parent.
        """
        founder_key, arrival_key = jax.random.split(key)
        share, points, strength = _traits(model, founder_key, self.founder_count, self.founders)
        low, high = self.founder_abundance
        sizes = low + share * (high - low) if self.founders is None else self.founders.abundance
        founders = points, jnp.asarray(sizes), strength

        table = self.immigration.arrivals
        share, points, strength = _traits(model, arrival_key, self.max_arrivals, table)
        if (mutation := self.immigration.mutation) is not None:
            hair = jnp.finfo(points.dtype).eps
            points = mutation * ndtri(jnp.clip(points, hair, 1 - hair))
        if table is None:
            # A plain running sum, since a parallel one rounds differently at each length.
            waits = jax.lax.scan(lambda a, b: (a + b, a + b), jnp.zeros(()), -jnp.log(share))[1]
            # XLA turns a division into this in some programs, and a replay must round alike.
            time = waits * (1 / jnp.asarray(self.immigration.rate))
        else:
            time = jnp.asarray(table.time)
        return founders, (jnp.where(time <= self.until, time, jnp.inf), points, strength)


def _interval(value: Any, name: str) -> Numbers:
    ends = check_bounds(as_vector(value, name), name, above=0)
    if len(ends) not in (1, 2) or (not is_traced(ends) and ends[0] > ends[-1]):
        raise InputError(f"{name} must be one number or [low, high], but is {short_repr(value)}.")
    return ends * np.ones(2)


def _round_up(count: float) -> int:
    """The next of a few sizes in each octave."""
    grain = 2 ** max(math.floor(math.log2(max(count, 1))) - 2, 4)
    return grain * math.ceil(count / grain)


def _room_for_arrivals(rate: Numbers, until: Numbers) -> int:
    if is_traced((rate, until)):
        raise InputError(
            "The number of arrivals sets an array's size. With a traced time or immigration, "
            "give max_arrivals: comfortably more than rate × until."
        )
    mean = float(rate) * float(until)
    _limits.check_limit(mean, _limits.ARRIVALS, "arrivals", "Lower immigration.rate or the time.")
    # Fewer than one run in 1e12 draws more than this.
    return min(_round_up(mean + 7.5 * math.sqrt(mean) + 12), _limits.ARRIVALS) if mean else 0


def _uniform(key: Array, count: int, each: int) -> Array:
    """Species k has a key of its own and draws 32-bit integers, so its numbers depend neither on
    the length of the array nor on the precision of the floats."""

    def draw(index: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, index), (each,), "uint32")

    return (jax.vmap(draw)(jnp.arange(count, dtype="uint32")).astype(float) + 0.5) / 2.0**32


def _traits(
    model: Niche, key: Array, count: int, table: Founders | Arrivals | None
) -> tuple[Array, Array, Array]:
    """For each species a uniform number, a point and a strength, unless the table gives them."""
    uniform = _uniform(key, count, 2 + model.dimensions)
    points = uniform[:, 2:] if table is None else as_points(table.position, model.dimensions)
    strength = model.strength * (1 + model.spread * (2 * uniform[:, 1] - 1))
    if table is not None and table.strength is not None:
        strength = table.strength
    return uniform[:, 0], jnp.asarray(points), jnp.asarray(strength)


def colonists(
    model: Niche,
    key: Array,
    *,
    time: Any,
    founders: int | Founders = 200,
    founder_abundance: Any = (1.0, 3.0),
    immigration: Immigration | None = None,
) -> tuple[Founders, Arrivals]:
    """The founders and arrivals that `assemble` draws from the same arguments.

    Pass them back to replay the run, or to change one of them. The number of arrivals varies,
    so this does not work under `jit`.
    """
    time = check_bounds(as_scalar(time, "time"), "time", least=0)
    rules = Colonisation(model, time, founders, founder_abundance, immigration)
    if rules.immigration.mutation is not None:
        raise InputError(
            "Where a mutant is born depends on the run, so it cannot be drawn beforehand. "
            "The lineage of the result of assemble lists them all."
        )
    drawn = jax.device_get(eqx.filter_jit(Colonisation.draw)(rules, prepare(model), check_key(key)))
    (points, abundance, strength), (times, places, strengths) = drawn
    if model.dimensions == 1:
        points, places = points[:, 0], places[:, 0]
    comes = np.isfinite(times)
    return (
        Founders(points, abundance, strength),
        Arrivals(times[comes], places[comes], strengths[comes]),
    )
