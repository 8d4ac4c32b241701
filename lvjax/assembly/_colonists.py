"""Who comes to a niche community: the founders, and the arrivals after them.

`Founders`, `Arrivals` and `Immigration` are what a user gives. `Colonisation` checks them against a
model, and draws whatever they leave to chance. All is drawn before the run starts.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Float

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
from .._types import Matrix, Numbers, RandomKey, Scalar, Vector
from ..models import Niche, as_points, check_niche, prepare, with_field

# Folded into a run's key, this gives the mutants' parents a stream of their own.
_PARENT_STREAM = 2**31


class Founders(eqx.Module):
    """A table of the species that are present at t = 0, for `assemble`.

    Args:
        position: Where each lies on the niche axis, from 0 to 1: of shape (species,), or in several
            dimensions (species, dimensions).
        abundance: Their abundances, of shape (species,), or one number for all.
        strength: How strongly each feels competition, of shape (species,), or one number for all.
            By default each draws its own from the model.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> founders = lv.Founders([0.7, 0.2], abundance=2)
        >>> print(founders.position, founders.abundance)
        [0.7 0.2] [2. 2.]
    """

    position: Float[Numbers, " species"] | Float[Numbers, "species dimensions"]
    abundance: Float[Numbers, " species"]
    strength: Float[Numbers, " species"] | None
    _is_table: ClassVar[bool] = True

    def __init__(
        self,
        position: Scalar | Vector | Matrix,
        abundance: Scalar | Vector,
        strength: Scalar | Vector | None = None,
    ) -> None:
        self.position = _positions(position, "founders")
        self.abundance = _column(abundance, "abundance", "founders", self.position, least=0)
        self.strength = _column(strength, "strength", "founders", self.position, above=0)


class Arrivals(eqx.Module):
    """A table of immigrants, to give to `Immigration` in place of a rate.

    Args:
        time: When each arrives, in any order: of shape (species,), or one number for all.
        position: Where each lies on the niche axis, from 0 to 1: of shape (species,), or in several
            dimensions (species, dimensions).
        strength: How strongly each feels competition, of shape (species,), or one number for all.
            By default each draws its own from the model.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> arrivals = lv.Arrivals(time=[10, 20], position=[0.45, 0.95])
        >>> immigration = lv.Immigration(arrivals=arrivals, size=5)
        >>> print(immigration.arrivals.time)
        [10. 20.]
    """

    time: Float[Numbers, " species"]
    position: Float[Numbers, " species"] | Float[Numbers, "species dimensions"]
    strength: Float[Numbers, " species"] | None
    _is_table: ClassVar[bool] = True

    def __init__(
        self,
        time: Scalar | Vector,
        position: Scalar | Vector | Matrix,
        strength: Scalar | Vector | None = None,
    ) -> None:
        self.position = _positions(position, "arrivals")
        self.time = _column(time, "time", "arrivals", self.position, least=0)
        self.strength = _column(strength, "strength", "arrivals", self.position, above=0)


def _positions(position: object, table: str) -> Numbers:
    """Check a table's positions, and return them with a row for each species."""
    name = f"The {table}' position"
    array = check_bounds(as_floats(position, name), name, least=0, most=1)
    return array.reshape(1) if array.ndim == 0 else array


def _column(value: object, column: str, table: str, position: Numbers, **bounds: float) -> Numbers:
    """Check a column of a table, and return a number for each position. A strength may be None."""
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
    """How new species come to a niche community, for `assemble`.

    They come as a Poisson process, at uniformly random positions; or as mutants of the residents;
    or from a table.

    Args:
        rate: The mean number of arrivals in a unit of time. By default 0.004, unless there is a
            table. For no immigration, give 0.
        size: The abundance with which each arrives. By default 2.
        until: Nobody arrives after this time. By default it is half of the run, so that the
            community can settle; but all of a table is used.
        arrivals: A table of `Arrivals`, in place of a `rate`.
        mutation: Makes each arrival the offspring of a resident, chosen in proportion to abundance.
            It lies a normal step away along each axis, with this standard deviation. A closed axis
            reflects the step. By default arrivals are not mutants.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> mutants = lv.Immigration(0.5, until=100, mutation=0.01)
        >>> print(mutants.rate * mutants.until)  # the number expected
        50.0
    """

    rate: Numbers
    """None with a table."""
    size: Numbers
    until: Numbers | None
    arrivals: Arrivals | None
    mutation: Numbers | None

    def __init__(
        self,
        rate: Scalar | None = None,
        *,
        size: Scalar = 2.0,
        until: Scalar | None = None,
        arrivals: Arrivals | None = None,
        mutation: Scalar | None = None,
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


class DrawnFounders(NamedTuple):
    """The founders of one run."""

    points: Float[Numbers, "species dimensions"]
    abundance: Float[Numbers, " species"]
    strength: Float[Numbers, " species"]


class DrawnArrivals(NamedTuple):
    """The arrivals of one run, in order of time."""

    time: Float[Numbers, " slots"]
    """It is ∞ for those that never come."""
    points: Float[Numbers, "slots dimensions"]
    """For a mutant, this is its displacement from its parent."""
    strength: Float[Numbers, " slots"]


class Colonisation(eqx.Module):
    """Checked rules for a run's founders and arrivals, with the sizes of their arrays."""

    founders: Founders | None
    """None if they are drawn at random."""
    founder_abundance: Float[Numbers, "2"]
    immigration: Immigration
    until: Numbers
    """The end of immigration, which is no later than that of the run."""
    founder_count: int = eqx.field(static=True)
    max_arrivals: int = eqx.field(static=True)

    def __init__(
        self,
        model: Niche,
        time: Numbers,
        founders: int | Founders = 200,
        founder_abundance: Scalar | Vector = (1.0, 3.0),
        immigration: Immigration | None = None,
        max_arrivals: int | None = None,
    ) -> None:
        check_niche(model, "Assembly")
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
        xp = array_namespace(until, time)
        self.until = xp.asarray(xp.minimum(until, time))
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
        """Return the table in order of time, lengthened with arrivals that never come."""
        xp = array_namespace(table)
        order = xp.argsort(table.time, stable=True)
        extra = self.max_arrivals - len(table.time)

        def sort_and_pad(column: Numbers) -> Numbers:
            filler = np.inf if column is table.time else 0.0
            padding = np.full((extra, *column.shape[1:]), filler)
            return xp.concatenate([xp.asarray(column)[order], padding])

        return jax.tree.map(sort_and_pad, table)

    def is_random(self, model: Niche) -> bool:
        """Whether anything is left to chance, so that a run needs a key."""
        arrivals = self.immigration.arrivals
        random_founders = self.founders is None and self.founder_count
        random_arrivals = arrivals is None and self.max_arrivals
        if random_founders or random_arrivals:
            return True
        strengths_vary = is_traced(model.spread) or model.spread > 0
        tables = [table for table in (self.founders, arrivals) if table is not None]
        return strengths_vary and any(table.strength is None for table in tables)

    def warn_if_below_threshold(self, threshold: Numbers) -> None:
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

    def warn_if_mutation_is_idle(self) -> None:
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

    def parent_quantiles(self, key: Array) -> Float[Array, " slots"]:
        """Draw, for each mutant, a uniform number that picks its parent."""
        return _uniform(jax.random.fold_in(key, _PARENT_STREAM), self.max_arrivals, 1)[:, 0]

    def draw(self, model: Niche, key: Array) -> tuple[DrawnFounders, DrawnArrivals]:
        """Draw whatever the tables leave open of the founders and the arrivals."""
        founder_key, arrival_key = jax.random.split(key)
        uniform, points, strength = _draw_traits(
            model, founder_key, self.founder_count, self.founders
        )
        low, high = self.founder_abundance
        abundance = (
            low + uniform * (high - low) if self.founders is None else self.founders.abundance
        )
        founders = DrawnFounders(points, jnp.asarray(abundance), strength)

        table, mutation = self.immigration.arrivals, self.immigration.mutation
        uniform, points, strength = _draw_traits(model, arrival_key, self.max_arrivals, table)
        if mutation is not None:  # the inverse of the normal distribution makes steps of the points
            eps = jnp.finfo(points.dtype).eps
            points = mutation * ndtri(jnp.clip(points, eps, 1 - eps))
        if table is None:
            # A Poisson process has exponential waits. They are added up by a plain running sum,
            # since a parallel one rounds differently at each length.
            _, at_unit_rate = jax.lax.scan(
                lambda total, wait: (total + wait, total + wait), jnp.zeros(()), -jnp.log(uniform)
            )
            # XLA turns a division into this in some programs, and a replay must round alike.
            time = at_unit_rate * (1 / jnp.asarray(self.immigration.rate))
        else:
            time = jnp.asarray(table.time)
        time = jnp.where(time <= self.until, time, jnp.inf)
        return founders, DrawnArrivals(time, points, strength)


def _interval(value: object, name: str) -> Numbers:
    """Check one positive number or a pair of them, and return [low, high]."""
    ends = check_bounds(as_vector(value, name), name, above=0)
    if len(ends) not in (1, 2) or (not is_traced(ends) and ends[0] > ends[-1]):
        raise InputError(f"{name} must be one number or [low, high], but is {short_repr(value)}.")
    return ends * np.ones(2)


def _round_up(count: float) -> int:
    """Round up to one of four sizes in each octave, and to a multiple of 16."""
    grain = 2 ** max(math.floor(math.log2(max(count, 1))) - 2, 4)
    return grain * math.ceil(count / grain)


def _room_for_arrivals(rate: Numbers, until: Numbers) -> int:
    """Return a length of array that all but surely holds a Poisson number of arrivals."""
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
    """Draw `each` uniform numbers in (0, 1) for each of `count` species.

    Species k has a key of its own and draws 32-bit integers, so its numbers depend neither on the
    length of the array nor on the precision of the floats.
    """

    def draw(index: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, index), (each,), "uint32")

    return (jax.vmap(draw)(jnp.arange(count, dtype="uint32")).astype(float) + 0.5) / 2.0**32


def _draw_traits(
    model: Niche, key: Array, count: int, table: Founders | Arrivals | None
) -> tuple[Array, Array, Array]:
    """Draw for each species a uniform number, and a point and a strength if no table has them."""
    uniform = _uniform(key, count, 2 + model.dimensions)
    points = uniform[:, 2:] if table is None else as_points(table.position, model.dimensions)
    strength = model.strength * (1 + model.spread * (2 * uniform[:, 1] - 1))
    if table is not None and table.strength is not None:
        strength = table.strength
    return uniform[:, 0], jnp.asarray(points), jnp.asarray(strength)


def colonists(
    model: Niche,
    key: RandomKey,
    *,
    time: Scalar,
    founders: int | Founders = 200,
    founder_abundance: Scalar | Vector = (1.0, 3.0),
    immigration: Immigration | None = None,
) -> tuple[Founders, Arrivals]:
    """Draw the founders and arrivals that `assemble` would draw from the same arguments.

    Pass them back to replay the run, or to change one of them. The number of arrivals varies,
    so this does not work under `jit`. Mutants cannot be drawn beforehand.

    Args:
        model: A `Niche`, which gives the dimensions and the distribution of strengths.
        key: A JAX random key.
        time: The length of the run.
        founders: A number of species at uniformly random positions, by default 200; or a table of
            them, as `Founders`.
        founder_abundance: Random founders' abundances are uniform on this interval, by default
            (1, 3). One number gives all the same.
        immigration: Who arrives later. By default `Immigration()`.

    Returns:
        The `Founders` and the `Arrivals`, each with its strengths. The arrivals are sorted by time.

    Examples:
        >>> import lvjax as lv
        >>> import jax
        >>> lv.setup()
        >>> founders, arrivals = lv.colonists(lv.Niche(), jax.random.key(0), time=10_000)
        >>> founders.position.shape
        (200,)
        >>> print(arrivals.time.max() <= 5000)  # immigration ends halfway
        True
    """
    time = check_bounds(as_scalar(time, "time"), "time", least=0)
    colonisation = Colonisation(model, time, founders, founder_abundance, immigration)
    if colonisation.immigration.mutation is not None:
        raise InputError(
            "Where a mutant is born depends on the run, so it cannot be drawn beforehand. "
            "The lineage of the result of assemble lists them all."
        )
    draw = eqx.filter_jit(Colonisation.draw)
    first, later = jax.device_get(draw(colonisation, prepare(model), check_key(key)))

    def as_positions(points: np.ndarray) -> np.ndarray:
        return points[:, 0] if model.dimensions == 1 else points

    comes = np.isfinite(later.time)
    return (
        Founders(as_positions(first.points), first.abundance, first.strength),
        Arrivals(later.time[comes], as_positions(later.points)[comes], later.strength[comes]),
    )
