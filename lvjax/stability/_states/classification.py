"""Linear stability analysis of equilibria, and `Equilibria`, the table that holds the results.

`classify` finds the eigenvalues and the type of one equilibrium. It also gives the equilibrium its
derivatives by the parameters, by the implicit function theorem.
"""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from ..._checks import is_traced
from ..._errors import comma_list
from ..._precision import Tolerance
from ..._text import aligned_table, and_list, with_count
from ..._types import Numbers
from ...hints import loop_under_vmap
from ...models import OR_SIGNED
from ...programs import nan_derivative_if
from ...solving import (
    block_eigenvalues,
    implicit_root,
    max_abs_or_one,
    present_block,
    round_to_zero,
    stop_gradients,
    stop_gradients_unless,
    with_derivatives_of,
)
from .._rates.filippov import SlidingRate
from .._rates.groups import Invasion, invasion_at, invasion_rounding
from .._rates.growth_rate import GrowthRate, Parameters
from .._rates.tolerances import COMPOUND_ROUNDING, double_root_spread
from .fixed_points import DEGENERACIES, TYPES, Exponents, classify_exponents, is_stable

# The most rows that a printed table shows.
_MOST_ROWS = 24
# Up to this many species, a printed table has a column for each.
_MOST_COLUMNS = 4
# An eigenvalue under this share of the largest has lost half of its digits: 1.5e-8.
_LOST_EIGENVALUE = Tolerance(0.5)


class Scope(enum.Enum):
    """How the equilibria were looked for."""

    SOLVED = enum.auto()
    """By a linear solve on every subset of the species."""
    SEARCHED = enum.auto()
    """From many starts on every subset."""
    REACHED = enum.auto()
    """By one run, from a start that the user gave."""


class ClassifiedState(NamedTuple):
    """One row of an `Equilibria`, or several. The fields are as there."""

    abundance: Float[Numbers, "*batch species"]
    eigenvalues: Complex[Numbers, "*batch modes"]
    invasion: Float[Numbers, "*batch species"]
    type: Int[Numbers, "*batch"]
    degeneracy: Int[Numbers, "*batch"]
    settled: Bool[Numbers, "*batch species"]


def classify(
    rate: GrowthRate,
    p: Parameters,
    n: Float[Array, " species"],
    found: Bool[Array, ""],
    singular: Bool[Array, ""],
    continuum: Bool[Array, ""],
    *,
    varied: bool = False,
) -> ClassifiedState:
    """Return the eigenvalues and the type of the equilibrium in one slot of a `Roots`.

    The Jacobian of n f is block triangular there. The absent have a block for each group, which is
    mostly one species with its invasion rate. Those present have the eigenvalues of ∂f_i/∂n_j n_j,
    which has no unit of abundance. An empty slot gets NaN.

    Unless the parameters may be `varied`, the derivatives by an inflow are left out, which saves
    tracing them.
    """
    present = n > 0
    fixed = jax.lax.stop_gradient(n)
    rate = stop_gradients_unless(found & jnp.isfinite(rate(p, n)).all(), rate)
    invaders = None
    if rate.open and varied:
        invaders = invasion_at(stop_gradients(rate), stop_gradients(p), fixed)
    n = _with_implicit_derivatives(rate, p, fixed, singular, invaders)
    jacobian = rate.with_jacobian(p, n)[1]
    rates, groups, among_absent, smooth = invasion_at(rate, p, n)
    noise = invasion_rounding(rate, p, n)
    rates = round_to_zero((jnp.abs(rates) <= noise) & (noise < jnp.inf), rates)
    invasion = jnp.where(present, 0, rates)

    # The first eigenvalues, marked by `inner`, are those among the species present.
    matrix = present_block(jacobian, present, 0.0) * n
    inner = jnp.arange(len(n)) < present.sum()
    values = block_eigenvalues(matrix, present)
    values = _refine_smallest_eigenvalue(values, present_block(matrix, present), inner)
    sliding = None
    if isinstance(rate, SlidingRate) and rate.has_sliding_states:
        sliding = rate.spectrum(p, n, present)
        real = round_to_zero(jnp.abs(sliding.values.real) <= sliding.noise, sliding.values.real)
        values = jnp.where(sliding.applies, jax.lax.complex(real, sliding.values.imag), values)

    # Whatever is within rounding of 0 is set to 0.
    size = jnp.where(inner, jnp.abs(values), jnp.inf)
    zero = singular & (size <= jnp.maximum(size.min(), COMPOUND_ROUNDING() * jnp.abs(matrix).sum()))
    oscillates = inner & ~zero & (jnp.abs(values.imag) > double_root_spread() * size)
    neutral = oscillates & (jnp.abs(values.real) <= COMPOUND_ROUNDING() * size)
    outer = _eigenvalues_of_absent(
        jnp.where(smooth, invasion, jnp.nan), groups, among_absent, present, grouped=rate.open
    )
    real = jnp.where(inner, round_to_zero(zero | neutral, values.real), outer.real)
    imaginary = jnp.where(inner, jnp.where(oscillates, values.imag, 0), outer.imag)
    exponents = Exponents(real, imaginary, imaginary != 0, jnp.isfinite(real).all())
    order, kind, degeneracy, settled = classify_exponents(
        exponents, present, invasion, groups, rate.added_decay
    )
    values = jax.lax.complex(real, imaginary)[order]

    if invaders is not None:
        values = with_derivatives_of(values, values + _shift_by_inflows(rate, p, n, groups, values))
    if sliding is not None:
        values += jnp.where(inner, sliding.infinite_parts, 0)[order]
        if invaders is not None:
            values = nan_derivative_if(sliding.applies, values, jnp.where(present, 0, n).sum())
    # The implicit function theorem does not hold where the Jacobian is singular.
    numbers = (
        nan_derivative_if(found & singular, each, rate.generic_sum(p))
        for each in (n, values, invasion)
    )
    n, values, invasion = (jnp.where(found, each, jnp.nan) for each in numbers)
    degeneracy = jnp.where(continuum, DEGENERACIES.index("line-of-equilibria"), degeneracy)
    return ClassifiedState(n, values, invasion, found * kind, found * degeneracy, found & settled)


def _with_implicit_derivatives(
    rate: GrowthRate,
    p: Parameters,
    n: Float[Array, " species"],
    singular: Bool[Array, ""],
    invaders: Invasion | None,
) -> Float[Array, " species"]:
    """Return the equilibrium `n`, with its derivatives by the implicit function theorem.

    If `invaders` are given, an absent species gets a derivative too, since an inflow that is 0 may
    be what is varied.
    """
    present = n > 0
    fed = jnp.zeros_like(present)
    if invaders is not None:
        hyperbolic = jnp.abs(invaders.rates) > invasion_rounding(rate, p, n)
        fed = ~present & ~singular & hyperbolic & jnp.isfinite(invaders.rates) & invaders.smooth

    def residual(state: Array) -> Array:
        abundance = jnp.where(present | fed, state, 0)
        # A species that has no equation of its own is held where it is.
        others = state - n
        if invaders is not None:
            others = jnp.where(fed, rate.change(p, abundance), others)
        return jnp.where(present & ~singular, rate(p, abundance), others)

    return jnp.where(present | fed, implicit_root(residual, n), 0)


def _shift_by_inflows(
    rate: GrowthRate,
    p: Parameters,
    n: Float[Array, " species"],
    groups: Bool[Array, "species species"],
    values: Complex[Array, " modes"],
) -> Complex[Array, " modes"]:
    """Return 0, with the derivative that each eigenvalue has because an inflow joins the blocks.

    It is the difference between the eigenvalues of the whole Jacobian and of its triangular form.
    """
    whole = rate.flow_jacobian(p, n)
    whole = jnp.where(jnp.isfinite(stop_gradients(whole)).all(), whole, 0)
    triangular = jnp.where((n == 0)[:, None] & ~groups, 0, whole)
    both = jax.vmap(block_eigenvalues, (0, None))(
        jnp.stack([whole, triangular]), jnp.ones(len(n), bool)
    )
    nearest = jnp.argmin(jnp.abs(both[:, None] - values[:, None]), axis=2)
    return jnp.subtract(*jnp.take_along_axis(both, nearest, axis=1))


def _eigenvalues_of_absent(
    invasion: Float[Array, " species"],
    groups: Bool[Array, "species species"],
    jacobian: Float[Array, "species species"],
    present: Bool[Array, " species"],
    *,
    grouped: bool,
) -> Array:
    """Return the eigenvalues of the absent species, after one filler for each that is present.

    A lone species has its invasion rate. If some may be `grouped`, a group has those of its block.
    """
    if not grouped:
        return invasion[jnp.argsort(~present)]
    in_group = groups.sum(axis=1) > 1
    values = block_eigenvalues(jnp.where(groups, jacobian, 0), in_group)
    noise = COMPOUND_ROUNDING() * jnp.abs(jnp.where(in_group, jnp.diag(jacobian), 0)).sum()
    real = round_to_zero(jnp.abs(values.real) <= noise, values.real)
    imaginary = jnp.where(
        jnp.abs(values.imag) > double_root_spread() * jnp.abs(values), values.imag, 0
    )
    # First those present, then the members of groups, and then the lone absent species.
    order = jnp.argsort(2 * ~present - in_group)
    shared = jnp.roll(jax.lax.complex(real, imaginary), present.sum())
    return jnp.where(in_group[order], shared, invasion[order])


def _refine_smallest_eigenvalue(
    values: Complex[Array, " species"],
    matrix: Float[Array, "species species"],
    inner: Bool[Array, " species"],
) -> Complex[Array, " species"]:
    """Return the eigenvalues, with the smallest taken as the determinant over all the others.

    One that is far below the others is lost in their rounding, but the determinant keeps it.
    """
    rough, matrix = jax.lax.stop_gradient((jnp.where(inner, values, 1), matrix))
    sizes = jnp.where(inner, jnp.abs(rough), jnp.inf)
    least = jnp.arange(len(values)) == jnp.argmin(sizes)
    rows = max_abs_or_one(matrix, 1)
    sign, logarithm = loop_under_vmap(jnp.linalg.slogdet, matrix / rows)
    others = jnp.log(jnp.where(least, 1, rough)).sum()
    sharp = sign * jnp.exp(logarithm + jnp.log(rows).sum() - others).real
    lost = (
        least & (rough.imag == 0) & (sizes < _LOST_EIGENVALUE() * jnp.where(inner, sizes, 0).max())
    )
    return jnp.where(lost & jnp.isfinite(sharp), values - rough + sharp, values)


class Equilibria(eqx.Module):
    """The non-negative equilibria of a model, with their stability: the result of `equilibria`.

    Each array has a row for each state, from the fewest species to the most, and it prints as a
    table. Under `jit` or `vmap` the number of rows is fixed, and those past `count` hold NaN. In a
    batch, each array has the batch's axes first.

    Attributes:
        abundance: The equilibria, of shape (states, species). A periodic state is given as it is at
            t = 0.
        eigenvalues: Those of the Jacobian of dn/dt, or the Floquet exponents of a periodic state,
            by falling real part. They are complex, of shape (states, species), with one column
            fewer for each conserved total. What is 0 within rounding is exactly 0.
        invasion: The growth rate of each absent species, or of its group, when rare, and 0 for
            those present. Its shape is (states, species).
        count: The number of states that were found.
        forms_pattern: For a field, whether a state that withstands uniform perturbations lets a
            wave grow. Its shape is (states,).
        complete: Whether the list is provably whole, as it can be for a linear model.
        species: The names of the species.
        period: That of a periodic state, which is the model's or a multiple of it; NaN for an
            equilibrium. Its shape is (states,).

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> found = lv.equilibria(model)
        >>> found.type.tolist()
        ['unstable-node', 'saddle', 'saddle', 'stable-node']
        >>> print(found.abundance[1].round(2), found.invasion[1].round(2))
        [100.   0.] [0.  0.2]
    """

    abundance: Float[Numbers, "*batch states species"]
    eigenvalues: Complex[Numbers, "*batch states modes"]
    invasion: Float[Numbers, "*batch states species"]
    _type: Int[Numbers, "*batch states"]
    """Indices into `TYPES`."""
    _degeneracy: Int[Numbers, "*batch states"]
    """Indices into `DEGENERACIES`."""
    _settled: Bool[Numbers, "*batch states species"]
    """For each absent species: whether the state is stable, but for that species' own group."""
    count: Int[Numbers, "*batch"]
    forms_pattern: Bool[Numbers, "*batch states"]
    complete: Bool[Numbers, "*batch"]
    _parallel: Bool[Numbers, "*batch species"]
    """The first subset of species whose nullclines are parallel, if any."""
    _drained: Bool[Numbers, "*batch species"]
    """The species that a fixed outflow can empty."""
    species: tuple[str, ...] = eqx.field(static=True)
    _scope: Scope = eqx.field(static=True)
    period: Float[Numbers, "*batch states"]
    _periodic: bool = eqx.field(static=True, default=False)
    """Whether these are the periodic states of a model with seasons."""
    _jumps: bool = eqx.field(static=True, default=False)
    """Whether a state that is held on a switch may have been left out."""
    _kept: str = eqx.field(static=True, default="")
    """The totals of a closed system, in words."""
    _needs_start: bool = eqx.field(static=True, default=False)
    """Whether the system is closed, and no start has set its totals."""
    _in_space: bool = eqx.field(static=True, default=False)
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    _missed: Bool[Numbers, "*batch"] | None = None
    """Under `jit` or `vmap`: whether the model keeps a total that was not found."""

    @property
    def _living(self) -> Float[np.ndarray, "*batch states species"]:
        """The abundances, with NaN for what is signed, and so is neither present nor absent."""
        return np.where(self._signed or False, np.nan, self.abundance)

    @property
    def ok(self) -> Bool[Numbers, "*batch"]:
        """Whether the search gave an answer.

        It is false if nothing was found, if a closed system had no start, or if a conserved total
        could not be followed under `jit` or `vmap`.
        """
        found = ((self.count > 0) | self._drained.any(axis=-1)) & (not self._needs_start)
        return found if self._missed is None else found & ~self._missed

    @property
    def _counted(self) -> str:
        """The number of states in words, such as "4 equilibria"."""
        nouns = ("periodic state",) if self._periodic else ("equilibrium", "equilibria")
        return with_count(int(self.count), *nouns)

    @property
    def stable(self) -> Bool[Numbers, "*batch states"]:
        """For each state, whether all eigenvalues have negative real parts, and no wave grows."""
        return is_stable(self.eigenvalues) & ~self.forms_pattern

    @property
    def invadable(self) -> Bool[Numbers, "*batch states"]:
        """For each state, whether some absent species grows when rare."""
        return (self.invasion > 0).any(axis=-1)

    @property
    def type(self) -> np.ndarray:
        """The type of each state, as an array of strings of shape (states,).

        It is `stable-node`, `stable-spiral`, `unstable-node`, `unstable-spiral`, `saddle`, `centre`
        or `non-hyperbolic`; or `singular`, where some rate is not finite. A row past `count` has
        `none`.
        """
        return np.array(TYPES, object)[np.asarray(self._type)]

    @property
    def degeneracy(self) -> np.ndarray:
        """How each state is degenerate, as an array of strings of shape (states,).

        It is `line-of-equilibria`, of which one inner point is listed; `zero-eigenvalue`;
        `imaginary-eigenvalues`; or an empty string.
        """
        return np.array(DEGENERACIES, object)[np.asarray(self._degeneracy)]

    @property
    def notes(self) -> list[str]:
        """Sentences on what is degenerate, and on what the list may lack."""
        names = np.array(self.species, object)
        notes = [MISSED_TOTAL] if np.any(self._missed) else []
        if self._needs_start:
            notes.append(initial_needed_text(self._kept))
        elif self._kept:
            notes.append(
                f"The model is closed: it keeps {self._kept} as at the start. The states and "
                f"their {'exponents' if self._periodic else 'eigenvalues'} are those within that."
            )
        if np.any(self._parallel):
            notes.append(
                f"The nullclines of {and_list(names[np.asarray(self._parallel)])} are parallel, "
                "so those species have no equilibrium together."
            )
        if np.any(self._drained):
            notes.append(
                f"A fixed outflow can empty {and_list(names[np.asarray(self._drained)])}. That is "
                "for good, but no equilibrium, since the outflow does not vanish: it is not "
                "listed." + ("" if self._in_space else f" {OR_SIGNED}")
            )
        if self._jumps:
            notes.append(
                "The rate jumps at some abundance. A uniform state that is held on such a switch "
                "is not listed. Leave out the space to find it."
            )
        if (np.isinf(self.eigenvalues).any(axis=1) & (self.type != "singular")).any():
            notes.append(
                f"An infinite {'exponent' if self._periodic else 'eigenvalue'} marks a state that "
                "is held on a switch, by a mixture of the rates on its two sides."
            )
        seen = {*self.degeneracy, *self.type}
        notes += [text for name, text in _NOTES.items() if name in seen]
        if self._periodic and self._scope == Scope.SEARCHED:
            notes.append(
                "The model has a period, so these are its periodic states. They come from a search "
                "from several starts, which may miss some."
            )
        elif self._periodic and not self.count:
            notes.append("From the given start the abundances come to no periodic state.")
        elif self._scope == Scope.SEARCHED:
            notes.append(
                "The model is not linear, so this list comes from a search from many starts. "
                "It may be incomplete."
            )
        elif self._scope == Scope.REACHED and self.count:
            notes.append("This is the state reached from the given start. There may be others.")
        elif self._scope == Scope.REACHED:
            notes.append(
                "From the given start the abundances come to no rest: they cycle, wander, grow "
                "without bound or settle very slowly. Simulate them to see which."
            )
        elif not self.complete and "line-of-equilibria" not in seen:
            notes.append("Some nullclines coincide, so the list may be incomplete.")
        return notes

    def __len__(self) -> int:
        return len(self.abundance)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.count):
            return f"Equilibria({len(self.species)} species, batch of shape {self.count.shape})"
        head = self._counted
        return "\n".join(
            [f"{head}, {self.stable.sum():,} stable:", *table_lines(self), *self.notes]
        )


MISSED_TOTAL = (
    "The model keeps a total only because some of its numbers agree, and under jit or vmap such a "
    "total cannot be followed. Give the model each number once, or analyse it outside those."
)


def initial_needed_text(kept: str) -> str:
    """Return the sentences that ask for a start, for a closed system that keeps these totals."""
    return (
        f"The model is closed: it keeps {kept} constant. The answer depends on that, so a start "
        "is needed."
    )


_NOTES = {
    "line-of-equilibria": "There is a whole line of equilibria, of which one inner point is "
    "listed. Where the abundances end on it depends on the start.",
    "zero-eigenvalue": "An equilibrium has a zero eigenvalue, so its eigenvalues do not decide "
    "whether it is stable. The smallest change of a parameter may change the outcome.",
    "imaginary-eigenvalues": "An equilibrium has purely imaginary eigenvalues, as at a centre or "
    "a Hopf point: to first order, oscillations around it neither grow nor fade.",
    "singular": "At an equilibrium marked singular some growth rate is not finite, or depends on "
    "the ratio of two absent species, so it lacks that eigenvalue.",
}


def table_lines(found: Equilibria) -> list[str]:
    """Return the lines of a table of equilibria. If there are many, the stable ones come first."""
    count = int(found.count)
    species = found.species
    stable = np.asarray(found.stable)
    types = found.type
    types = np.where(found.forms_pattern, types + ", but waves grow", types)
    order = np.argsort(~stable, kind="stable")[:_MOST_ROWS] if count > _MOST_ROWS else range(count)
    column_for_each = len(species) <= _MOST_COLUMNS

    noun = "exponent" if found._periodic else "eigenvalue"
    if column_for_each:
        header = [*species, "type", f"{noun}s"]
    else:
        header = ["type", f"leading {noun}", "species present"]
    if found._periodic:
        header.append("period")

    rows = []
    for i in order:
        values = np.asarray(found.eigenvalues[i])
        if column_for_each:
            row = [*np.asarray(found.abundance[i]).tolist(), types[i], eigenvalue_text(values)]
        else:
            living = comma_list(np.array(species, object)[found._living[i] > 0], 16) or "none"
            row = [types[i], _complex_text(values[0]), living]
        if found._periodic:
            row.append(float(found.period[i]))
        rows.append(row)
    return aligned_table(header, rows, total=count) if rows else []


def eigenvalue_text(values: np.ndarray) -> str:
    """Return eigenvalues as text, with each conjugate pair once, as in `-0.5 ± 2i`."""
    return ", ".join(_complex_text(value) for value in values if not value.imag < 0)


def _complex_text(value: complex) -> str:
    if np.isnan(value.real):
        return "undefined"
    real = f"{value.real + 0:.4g}"  # adding 0 turns −0 into 0
    if not value.imag:
        return real
    unit = " i" if np.isinf(value.imag) else "i"
    return f"{real} ± {abs(value.imag):.4g}{unit}"
