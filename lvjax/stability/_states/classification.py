"""Eigenvalues and types of equilibria, and the table that holds them."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import is_traced
from ..._errors import comma_list
from ..._text import aligned_table, and_list, with_count
from ..._types import Numbers
from ...hints import loop_under_vmap
from ...models import OR_SIGNED
from ...programs import nan_derivative_if
from ...solving import (
    block_eigenvalues,
    digits,
    implicit_root,
    max_abs_or_one,
    present_block,
    round_to_zero,
    stop_gradients,
    stop_gradients_unless,
    with_derivatives_of,
)
from .._rates.filippov import Resting
from .._rates.groups import Invasion, invasion_at, invasion_rounding
from .._rates.growth_rate import GrowthRate
from .fixed_points import DEGENERACIES, TYPES, Exponents, is_stable, judged

_MOST_ROWS = 24


class Scope(enum.Enum):
    """How the equilibria were looked for."""

    SOLVED = enum.auto()
    SEARCHED = enum.auto()
    REACHED = enum.auto()


class Point(NamedTuple):
    abundance: Array
    eigenvalues: Array
    invasion: Array
    type: Array
    degeneracy: Array
    settled: Array


def describe(
    rate: GrowthRate,
    p: Array,
    n: Array,
    found: Array,
    singular: Array,
    line: Array,
    *,
    varied: bool = False,
) -> Point:
    """An equilibrium's eigenvalues and type. An empty slot holds NaN.

    The Jacobian of n f is block triangular there. The absent have a block for each group, which is
    mostly one species with its invasion rate. Those present have the eigenvalues of ∂f_i/∂n_j n_j,
    which has no unit of abundance. Unless it may be `varied`, the derivatives by an inflow are left
    out, which saves tracing them.
    """
    present, fixed = n > 0, jax.lax.stop_gradient(n)
    rate = stop_gradients_unless(found & jnp.isfinite(rate(p, n)).all(), rate)
    among = (
        invasion_at(stop_gradients(rate), stop_gradients(p), fixed)
        if rate.open and varied
        else None
    )
    n = _moving(rate, p, fixed, singular, among)
    jacobian = rate.with_jacobian(p, n)[1]
    rates, groups, among_absent, smooth = invasion_at(rate, p, n)
    noise = invasion_rounding(rate, p, n)
    invasion = jnp.where(
        present, 0, round_to_zero((jnp.abs(rates) <= noise) & (noise < jnp.inf), rates)
    )

    matrix = present_block(jacobian, present, 0.0) * n
    inner = jnp.arange(len(n)) < present.sum()
    values = _sharpened(block_eigenvalues(matrix, present), present_block(matrix, present), inner)
    hold = rate.spectrum(p, n, present) if isinstance(rate, Resting) and rate.holds else None
    if hold is not None:
        real = round_to_zero(jnp.abs(hold.values.real) <= hold.noise, hold.values.real)
        values = jnp.where(hold.applies, jax.lax.complex(real, hold.values.imag), values)
    size = jnp.where(inner, jnp.abs(values), jnp.inf)
    zero = singular & (size <= jnp.maximum(size.min(), digits(0.7) * jnp.abs(matrix).sum()))
    # Rounding splits a repeated eigenvalue by half the digits.
    turns = inner & ~zero & (jnp.abs(values.imag) > 30 * digits(0.5) * size)
    neutral = turns & (jnp.abs(values.real) <= digits(0.7) * size)
    outer = _of_the_absent(
        jnp.where(smooth, invasion, jnp.nan), groups, among_absent, present, grouped=rate.open
    )
    real = jnp.where(inner, round_to_zero(zero | neutral, values.real), outer.real)
    imaginary = jnp.where(inner, jnp.where(turns, values.imag, 0), outer.imag)
    exponents = Exponents(real, imaginary, imaginary != 0, jnp.isfinite(real).all())
    order, kind, degeneracy, settled = judged(exponents, present, invasion, groups, rate.fading)
    values = jax.lax.complex(real, imaginary)[order]
    if among is not None:
        values = with_derivatives_of(values, values + _by_inflows(rate, p, n, groups, values))
    if hold is not None:
        values += jnp.where(inner, hold.endless, 0)[order]
        if among is not None:
            values = nan_derivative_if(hold.applies, values, jnp.where(present, 0, n).sum())
    numbers = (
        nan_derivative_if(found & singular, each, rate.total(p)) for each in (n, values, invasion)
    )
    n, values, invasion = (jnp.where(found, each, jnp.nan) for each in numbers)
    degeneracy = jnp.where(line, DEGENERACIES.index("line-of-equilibria"), degeneracy)
    return Point(n, values, invasion, found * kind, found * degeneracy, found & settled)


def _moving(rate: GrowthRate, p: Array, n: Array, singular: Array, among: Invasion | None) -> Array:
    """An equilibrium, with its derivatives. An inflow of 0 gives one to an absent species."""
    present = n > 0
    fed = jnp.zeros_like(present)
    if among is not None:
        resisted = jnp.abs(among.rates) > invasion_rounding(rate, p, n)
        fed = ~present & ~singular & resisted & jnp.isfinite(among.rates) & among.smooth

    def residual(moved: Array) -> Array:
        moved, held_still = jnp.where(present | fed, moved, 0), moved - n
        rest = held_still if among is None else jnp.where(fed, rate.change(p, moved), held_still)
        return jnp.where(present & ~singular, rate(p, moved), rest)

    return jnp.where(present | fed, implicit_root(residual, n), 0)


def _by_inflows(rate: GrowthRate, p: Array, n: Array, groups: Array, values: Array) -> Array:
    """0, with the derivative that each eigenvalue has because an inflow joins the blocks."""
    whole = rate.flow_jacobian(p, n)
    whole = jnp.where(jnp.isfinite(stop_gradients(whole)).all(), whole, 0)
    parted = jnp.where((n == 0)[:, None] & ~groups, 0, whole)
    both = jax.vmap(block_eigenvalues, (0, None))(
        jnp.stack([whole, parted]), jnp.ones(len(n), bool)
    )
    nearest = jnp.argmin(jnp.abs(both[:, None] - values[:, None]), axis=2)
    return jnp.subtract(*jnp.take_along_axis(both, nearest, axis=1))


def _of_the_absent(
    invasion: Array, groups: Array, jacobian: Array, present: Array, *, grouped: bool
) -> Array:
    """Their eigenvalues, after as many fillers as there are species present."""
    if not grouped:
        return invasion[jnp.argsort(~present)]
    several = groups.sum(axis=1) > 1
    values = block_eigenvalues(jnp.where(groups, jacobian, 0), several)
    noise = digits(0.7) * jnp.abs(jnp.where(several, jnp.diag(jacobian), 0)).sum()
    real = round_to_zero(jnp.abs(values.real) <= noise, values.real)
    imaginary = jnp.where(jnp.abs(values.imag) > 30 * digits(0.5) * jnp.abs(values), values.imag, 0)
    order = jnp.argsort(2 * ~present - several)
    shared = jnp.roll(jax.lax.complex(real, imaginary), present.sum())
    return jnp.where(several[order], shared, invasion[order])


def _sharpened(values: Array, matrix: Array, inner: Array) -> Array:
    """An eigenvalue far below the rest is lost in their rounding, but the determinant keeps it."""
    rough, matrix = jax.lax.stop_gradient((jnp.where(inner, values, 1), matrix))
    sizes = jnp.where(inner, jnp.abs(rough), jnp.inf)
    least = jnp.arange(len(values)) == jnp.argmin(sizes)
    rows = max_abs_or_one(matrix, 1)
    sign, logarithm = loop_under_vmap(jnp.linalg.slogdet, matrix / rows)
    others = jnp.log(jnp.where(least, 1, rough)).sum()
    sharp = sign * jnp.exp(logarithm + jnp.log(rows).sum() - others).real
    lost = least & (rough.imag == 0) & (sizes < digits(0.5) * jnp.where(inner, sizes, 0).max())
    return jnp.where(lost & jnp.isfinite(sharp), values - rough + sharp, values)


class Equilibria(eqx.Module):
    """The non-negative equilibria of a model, one to a row, from the fewest species to the most.

    Under `jit` or `vmap` the number of rows is fixed, and those past `count` hold NaN.
    """

    abundance: Numbers
    eigenvalues: Numbers
    """Of the Jacobian of n f, by falling real part. What is 0 within rounding is exactly 0."""
    invasion: Numbers
    """The growth rate of each absent species, or of its group, when rare; 0 for those present."""
    _type: Numbers
    _degeneracy: Numbers
    _settled: Numbers
    """For each absent species: whether the state is stable, but for that species' own group."""
    count: Numbers
    forms_pattern: Numbers
    """In space: whether a state that withstands uniform pushes lets a wave grow."""
    complete: Numbers
    """Whether the list is provably whole."""
    _parallel: Numbers
    """The first subset of species whose nullclines are parallel, if any."""
    _drained: Numbers
    """The species that a fixed outflow can empty."""
    species: tuple[str, ...] = eqx.field(static=True)
    _scope: Scope = eqx.field(static=True)
    period: Numbers
    """Of a periodic state: that of the model, or a multiple of it. NaN for an equilibrium."""
    _periodic: bool = eqx.field(static=True, default=False)
    _jumps: bool = eqx.field(static=True, default=False)
    """Whether a state that is held on a switch may have been left out."""
    _kept: str = eqx.field(static=True, default="")
    """The totals of a closed system, in words."""
    _needs_start: bool = eqx.field(static=True, default=False)
    _in_space: bool = eqx.field(static=True, default=False)
    _signed: tuple[bool, ...] = eqx.field(static=True, default=())
    _missed: Numbers | None = None
    """Under `jit` or `vmap`: whether the model keeps a total that was not found."""

    @property
    def _living(self) -> np.ndarray:
        """The abundances, with NaN for what is signed, and so is neither present nor absent."""
        return np.where(self._signed or False, np.nan, self.abundance)

    @property
    def ok(self) -> Numbers:
        """False if nothing was found, or a closed system had no start or was not recognised."""
        found = ((self.count > 0) | self._drained.any(axis=-1)) & (not self._needs_start)
        return found if self._missed is None else found & ~self._missed

    @property
    def _counted(self) -> str:
        nouns = ("periodic state",) if self._periodic else ("equilibrium", "equilibria")
        return with_count(int(self.count), *nouns)

    @property
    def stable(self) -> Numbers:
        """Whether every eigenvalue has a negative real part and, in space, no wave grows."""
        return is_stable(self.eigenvalues) & ~self.forms_pattern

    @property
    def invadable(self) -> Numbers:
        """Whether some absent species grows when rare."""
        return (self.invasion > 0).any(axis=-1)

    @property
    def type(self) -> np.ndarray:
        """Such as `"stable-node"`, `"saddle"`, `"centre"` or `"non-hyperbolic"`."""
        return np.array(TYPES, object)[np.asarray(self._type)]

    @property
    def degeneracy(self) -> np.ndarray:
        """`"line-of-equilibria"`, `"zero-eigenvalue"`, `"imaginary-eigenvalues"`, or `""`."""
        return np.array(DEGENERACIES, object)[np.asarray(self._degeneracy)]

    @property
    def notes(self) -> list[str]:
        """Sentences on what is degenerate, and on what the list may lack."""
        names, notes = np.array(self.species, object), [MISSED_TOTAL] * bool(np.any(self._missed))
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
                "listed." + f" {OR_SIGNED}" * (not self._in_space)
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
        return "\n".join([f"{head}, {self.stable.sum():,} stable:", *rows_of(self), *self.notes])


MISSED_TOTAL = (
    "The model keeps a total only because some of its numbers agree, and under jit or vmap such a "
    "total cannot be followed. Give the model each number once, or analyse it outside those."
)


def initial_needed_text(kept: str) -> str:
    """For a closed system that keeps these totals."""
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


def rows_of(found: Equilibria) -> list[str]:
    """A table of the equilibria. If there are many, the stable ones come first."""
    count, species = int(found.count), found.species
    stable, types = np.asarray(found.stable), found.type
    types = np.where(found.forms_pattern, types + ", but waves grow", types)
    many = count > _MOST_ROWS
    order = np.argsort(~stable, kind="stable")[:_MOST_ROWS] if many else range(count)
    rows: list[list[Any]] = []
    for i in order:
        n, values = np.asarray(found.abundance[i]), np.asarray(found.eigenvalues[i])
        if len(species) <= 4:
            rows.append([*n.tolist(), types[i], eigenvalue_text(values)])
        else:
            living = comma_list(np.array(species, object)[found._living[i] > 0], 16) or "none"
            rows.append([types[i], _complex(values[0]), living])
    few = [*species, "type", "eigenvalues"]
    header = few if len(species) <= 4 else ["type", "leading eigenvalue", "species present"]
    if found._periodic:
        header = [name.replace("eigenvalue", "exponent") for name in header[len(header) - 2 :]]
        header = [*(species if len(species) <= 4 else ["type"]), *header, "period"]
        rows = [[*row, float(found.period[i])] for row, i in zip(rows, order, strict=True)]
    return aligned_table(header, rows, total=count) if rows else []


def eigenvalue_text(values: np.ndarray) -> str:
    """With each conjugate pair once."""
    return ", ".join(_complex(value) for value in values if not value.imag < 0)


def _complex(value: complex) -> str:
    if np.isnan(value.real):
        return "undefined"
    turns = f" ± {abs(value.imag):.4g}{' ' * bool(np.isinf(value.imag))}i" if value.imag else ""
    return f"{value.real + 0:.4g}{turns}"
