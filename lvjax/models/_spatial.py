"""Fields: `Spatial` puts any model in space, and `NicheField` is the niche model's continuum.

A `NicheField` is one case of a `Spatial`, and `general_form` converts it.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._built import CheckedModule, mark_checked, rechecked
from .._checks import as_floats, as_scalar, check_bounds, is_traced, per_species
from .._errors import InputError, warn
from .._types import Numbers, PerSpecies, Scalar
from ..kernels import Kernel, Stretched, TopHat, check_kernel
from ._base import (
    Model,
    check_model,
    chosen_species,
    declared_species,
    names_of,
    with_array_leaves,
    with_field,
    wrong_model_error,
)
from ._equations import Equations
from ._grid import LENGTH, NICHE_CELLS, Grid, centred_grid, niche_grid
from ._landscape import Growth, as_growth, growth_at
from ._linear import Community
from ._local import growth_in_space
from ._parameters import ParameterEntry
from ._schedule import Scheduled, unscheduled
from ._signed import signed_mask
from ._time import reads_time
from ._wrapping import Wrapper

# Ranges that a user need not have chosen: that of no kernel, the kernels' default, and that of a
# shape alone. To overrule one of these deserves no warning.
_DEFAULT_RANGES = (0.0, 0.1, 1.0)


class Spatial(CheckedModule, metaclass=Wrapper):
    """Any model on a line or in a plane, with diffusion and nonlocal interactions, for `spread`.

        ∂z/∂t = D ∇²z + z f(t, K∗z) + s

    The growth rate f is the model's. It depends on K∗z, the average of each species' density under
    a kernel that is normalised to integrate to 1. So a range belongs to the species that **acts**,
    and not to the one that is acted on. A model can use local densities too, by overriding
    `Model.f_in_space`. The habitat varies from place to place if that method, or a formula of
    `Equations`, reads the position `x`. For two species under a top-hat, see Simoy and Kuperman
    (2022), arXiv:2209.09761.

    Args:
        model: Any `Model`. Of a `Random` one, the result is a `Random` field.
        range: That of the kernel, of shape (species,), or one number for all. 0 is local. If it is
            given, `kernel` is a shape alone. By default it is the kernel's own, and changes with
            it; or 0 if there is no kernel. A kernel's own default is 0.1, which is less than a
            cell, so give a range here or there. For a top-hat it is half of the width, and for
            `Stretched`, `Exponential` and `Gaussian` the distance at which they fall to 1/e.
        diffusion: D, of shape (species,), or one number for all. By default 1.
        kernel: The shape of K. By default a top-hat, which weighs all within the range alike.
            In a plane it is a function of the distance, so a top-hat is a disc.
        supply: s, a steady inflow for each unit of length, or of area, and of time. It has shape
            (species,), or is one number for all. By default there is none.
        length: The domain runs from −length / 2 to length / 2. Two lengths make a plane. By
            default 1000.
        spacing: The width of a cell; a little less, if that does not divide the length. By default
            1.
        boundary: `"periodic"`, the default; `"reflecting"` walls, which nothing crosses and beyond
            which a kernel meets the mirror image; or `"absorbing"` walls, at which the density is 0
            and beyond which it meets nothing.
        species: Their number or names, if the model and the lists here leave that open.

    Examples:
        Fisher's equation, between walls that lie half a cell beyond the end cells' centres:

        >>> import lvjax as lv
        >>> logistic = lv.Competition(alpha=0, species=["u"])
        >>> habitat = lv.Spatial(logistic, diffusion=1, length=8, boundary="absorbing")
        >>> print(habitat.position)
        [-3.5 -2.5 -1.5 -0.5  0.5  1.5  2.5  3.5]

        It is longer than the critical patch size, which is π √(D / r), so the species survives:

        >>> lv.setup()
        >>> print(lv.spread(habitat, 0.1, time=50).survives)
        [ True]
    """

    model: Model
    _range: Float[Numbers, " species"] | None = eqx.field(metadata={"behind": "range"})
    diffusion: Float[Numbers, " species"]
    kernel: Kernel
    """It holds each species' range; or if `range` was given it is a shape, whose range is 1."""
    supply: Float[Numbers, " species"] | None = eqx.field(metadata={"optional": True})
    _grid: Grid
    species: tuple[str, ...] = eqx.field(static=True)
    _has_range: bool = eqx.field(static=True, repr=False)
    """Whether `range` was given."""
    _renames: bool = eqx.field(static=True, repr=False)
    """Whether the species have other names here than the model gives them."""
    _rank: ClassVar[int] = 1
    _instead: ClassVar[str] = (
        "For a field, use spread or invasion_rates. Its model attribute is the one without space."
    )
    # Its parameters are named as in a scenario, apart from the model's: space.range.
    _table: ClassVar[tuple[str]] = ("space",)

    def __init__(
        self,
        model: Model,
        range: PerSpecies | None = None,
        diffusion: PerSpecies = 1.0,
        *,
        kernel: Kernel | None = None,
        supply: PerSpecies | None = None,
        length: float | Sequence[float] = LENGTH,
        spacing: float = 1.0,
        boundary: str = "periodic",
        species: int | Sequence[str] | None = None,
    ) -> None:
        self.model = with_array_leaves(check_model(model))
        shape, kernel_range = (TopHat(1), 0.0) if kernel is None else _shape_and_range(kernel)
        ranges: Numbers = kernel_range if range is None else range
        given = {"range": ranges, "diffusion": diffusion, "supply": supply}
        given = {name: as_floats(value, name) for name, value in given.items() if value is not None}

        if species is None and declared_species(model) is None:
            species = next((len(array) for array in given.values() if array.ndim), None)
        inner = unscheduled(self.model)
        if isinstance(inner, Equations):
            # `names_of` would evaluate the formulas without the position that they may use.
            self.species = chosen_species(inner, species) or inner.species
            if not (inner._uses("felt()") or is_traced(ranges)) and np.any(ranges):
                warn("No formula uses felt(), so the range has no effect: every density is local.")
        else:
            self.species = names_of(self.model, species)
        given = {name: per_species(array, name, len(self.species)) for name, array in given.items()}
        self._renames = declared_species(model) not in (None, self.species)

        self.diffusion = given["diffusion"]
        self.supply = given.get("supply")
        self._has_range = range is not None
        if range is None:
            self._range = None
            self.kernel = mark_checked(with_field(shape, ("range",), given["range"]))
        else:
            self._range = given["range"]
            self.kernel = shape
            _warn_if_overruled(kernel_range, given["range"])

        # `_around` passes a whole grid as the length.
        self._grid = length if isinstance(length, Grid) else centred_grid(length, spacing, boundary)
        if not shape._built_in:
            area = shape.integral(dimensions=self._grid.dimensions)
            check_bounds(area, "The kernel's integral, which normalises it,", above=0)

    def __check_init__(self) -> None:
        signed_mask(self, len(self.species))  # which refuses an unknown name
        _check_range(check_bounds(self.range, "range", least=0), self._grid)
        check_bounds(self.diffusion, "diffusion", least=0)
        if self.supply is not None:
            check_bounds(self.supply, "supply", least=0)

    def _built_again(self) -> "Spatial":
        return self._around(self.model)

    def _around(self, model: Model) -> "Spatial":
        """Return another model in the same space."""
        species = self.species if self._renames or declared_species(model) is None else None
        others: dict[str, Any] = {"supply": self.supply, "length": self._grid, "species": species}
        ranges = as_floats(self._range, "range") if self._has_range else None
        return Spatial(model, ranges, self.diffusion, kernel=self.kernel, **others)

    @property
    def _signed(self) -> Bool[np.ndarray, " species"]:
        """For each variable, whether it may be negative."""
        return signed_mask(self, len(self.species))

    @property
    def range(self) -> Numbers:
        """The range of each species, of shape (species,): the one given, or else the kernel's."""
        kernel: Any = self.kernel
        return self._range if self._has_range else kernel.range

    @range.setter
    def range(self, value: Numbers) -> None:
        # For `with_field`, on its copy: the range is then one that was given.
        if not self._has_range:
            object.__setattr__(self, "_has_range", True)
            object.__setattr__(self, "kernel", _shape_and_range(self.kernel)[0])
        object.__setattr__(self, "_range", value)

    @property
    def position(self) -> Float[np.ndarray, "..."]:
        """The centre of each cell, of shape (cells,).

        In a plane its shape is (2, x, y), so `x, y = position` gives an array for each coordinate.
        """
        return self._grid.position


def _shape_and_range(kernel: Kernel) -> tuple[Kernel, Numbers]:
    """Return the kernel with a range of 1; and the range that it had, for all species or each."""
    if not hasattr(kernel, "range") or not isinstance(kernel, Kernel):
        check_kernel(kernel)
        raise InputError(
            "In space a kernel needs a range. For an average over the whole domain, "
            "give a top-hat whose range is half the length."
        )
    own: Any = kernel
    return check_kernel(with_field(kernel, ("range",), np.ones(()))), as_floats(own.range, "range")


def _warn_if_overruled(kernel_range: Numbers, given: Numbers) -> None:
    """Warn if the range `given` to a field hides another that the user chose for its kernel."""
    if is_traced((kernel_range, given)) or np.isin(kernel_range, _DEFAULT_RANGES).all():
        return
    if not np.isin(given, kernel_range).all():
        warn(
            f"The kernel's range, {np.max(kernel_range):g}, has no effect, since the field has a "
            "range of its own. To use the kernel's, build the Spatial without range."
        )


class NicheField(CheckedModule):
    """The continuum of the niche model: a density φ along a niche axis from 0 to 1, for `spread`.

        ∂φ/∂t = φ (r(x) − a g∗φ) + s + D ∂²φ/∂x²

    Here g∗φ is a convolution. The model is that of Pigolotti, López and Hernández-García (2007),
    Phys. Rev. Lett. 98, 258101.

    Args:
        kernel: g, which is **not** normalised. Its `self_limitation` is the weight of a Dirac term.
            By default `Stretched()`, of exponent 4 and range 0.1.
        strength: a, one number. By default 0.1.
        supply: s, a steady inflow, one number. By default 0.
        diffusion: D, one number. By default 0.
        cells: The number of cells along the axis. By default 512.
        growth: r: a number, a formula in `x`, or a function of x written with `jax.numpy`. By
            default 1.
        boundary: `"periodic"`, the default; or `"closed"`: then nothing diffuses past the ends, and
            there are no competitors beyond them.

    Examples:
        The uniform state is φ = r / (a ∫g), which here is 1 / (0.1 × 0.2).

        >>> import lvjax as lv
        >>> lv.setup()
        >>> field = lv.NicheField(lv.kernels.TopHat(0.1), strength=0.1)
        >>> print(f"{field.growth / (field.strength * field.kernel.integral()):.1f}")
        50.0
    """

    kernel: Kernel
    strength: Float[Numbers, ""]
    supply: Float[Numbers, ""]
    diffusion: Float[Numbers, ""]
    growth: Growth
    _grid: Grid
    species: ClassVar[tuple[str, ...]] = ("1",)
    _instead: ClassVar[str] = "For a field, use spread or dispersion."

    def __init__(
        self,
        kernel: Kernel | None = None,
        strength: Scalar = 0.1,
        *,
        supply: Scalar = 0.0,
        diffusion: Scalar = 0.0,
        cells: int = NICHE_CELLS,
        growth: Scalar | str | Callable[[Array], Any] = 1.0,
        boundary: str = "periodic",
    ) -> None:
        self.kernel = Stretched() if kernel is None else check_kernel(kernel)
        self.strength = as_scalar(strength, "strength")
        self.supply = as_scalar(supply, "supply")
        self.diffusion = as_scalar(diffusion, "diffusion")
        self.growth = as_growth(growth, 1)
        self._grid = niche_grid(cells, boundary)

    def __check_init__(self) -> None:
        check_bounds(self.strength, "strength", above=0)
        check_bounds(self.supply, "supply", least=0)
        check_bounds(self.diffusion, "diffusion", least=0)
        _check_range(getattr(self.kernel, "range", 0.0), self._grid)

    def _built_again(self) -> "NicheField":
        rates = {"supply": self.supply, "diffusion": self.diffusion, "growth": self.growth}
        axis = {"cells": self._grid.cells, "boundary": self._grid.boundary}
        return NicheField(self.kernel, self.strength, **rates, **axis)

    @property
    def position(self) -> Float[np.ndarray, " cells"]:
        """The centre of each cell, of shape (cells,)."""
        return self._grid.position


FieldModel = Spatial | NicheField


class _Logistic(Model):
    """Logistic growth of one species at a rate that depends on the position, for a `NicheField`."""

    growth: Growth
    crowding: Numbers

    def f(self, t: Scalar, n: Array) -> Array:
        return self.f_in_space(t, jnp.full((), 0.5), n, n)

    def f_in_space(self, t: Scalar, x: Numbers, local: Array, averaged: Array) -> Array:
        return growth_at(self.growth, x[None]) - self.crowding * averaged


class UniformField(Model):
    """A field that is the same everywhere, as a well-mixed model. It is evaluated at the origin."""

    space: Spatial

    @property
    def species(self) -> tuple[str, ...]:
        return self.space.species

    def _parts(self, t: Scalar, n: Array) -> tuple[Array, Array | None]:
        """Return the rate and the inflow, as `Kinetics.parts` does."""
        return reaction(self.space, t, jnp.zeros(self.space._grid.dimensions), n, n)

    def f(self, t: Scalar, n: Array) -> Array:
        return super().f(t, n) if self._whole else self._parts(t, n)[0]

    def dndt(self, t: Scalar, n: Array) -> Array:
        rate, inflow = self._parts(t, n)
        # A predator with no prey has a rate of −∞, even if it is absent too.
        change = n * jnp.where((n == 0) & ~jnp.isfinite(rate), 0, rate)
        return change if inflow is None else change + inflow

    @property
    def _whole(self) -> bool:
        n = jnp.ones(len(self.species))
        return eqx.filter_eval_shape(self._parts, n[0], n)[1] is not None

    def _reads_time(self, count: int) -> bool:
        return reads_time(self.space.model, count)

    def _signed_variables(self) -> list[int]:
        return (1 + np.flatnonzero(self.space._signed)).tolist()


def reaction(
    space: Spatial,
    t: Scalar,
    position: Float[Numbers, " dimensions"],
    local: Float[Numbers, " species"],
    averaged: Float[Numbers, " species"],
) -> tuple[Float[Numbers, " species"], Float[Numbers, " species"] | None]:
    """Return the per-capita rate at one position, and the inflow with the field's own supply."""
    rate, inflow = growth_in_space(space.model, t, position, local, averaged)
    if space.supply is None:
        return rate, inflow
    return rate, jnp.asarray(space.supply if inflow is None else inflow + space.supply)


def check_field_model(model: object) -> FieldModel:
    """Check that `model` is a field, and return it as its constructor would have it.

    In a `Spatial` that is returned, the kernel is a shape alone, and the field holds the ranges.
    """
    if not isinstance(model, FieldModel):
        raise wrong_model_error(model, FieldModel, "The model must be a Spatial or a NicheField")
    model = rechecked(model)
    if isinstance(model, Spatial) and not model._has_range:
        return mark_checked(with_field(model, ("range",), model.range))
    return model


def with_schedules_frozen(model: Any, time: Scalar) -> Any:
    """Return a model or a field with its scheduled parameters fixed at their values of `time`."""
    if isinstance(model, Spatial):
        return with_field(model, ("model",), with_schedules_frozen(model.model, time))
    return model.at(time) if isinstance(model, Scheduled) else model


def with_kernel(model: Any, kernel: Kernel) -> Any:
    """Return a field, random or not, as if it had been built with another kernel."""
    path = ("kernel",) if isinstance(model, FieldModel) else ("model", "kernel")
    return rechecked(with_field(model, path, kernel))


def resized(space: Spatial, length: Scalar) -> Spatial:
    """Stretch a field's cells to another length in x. A plane keeps its proportions."""
    old = space._grid
    length = float(check_bounds(as_scalar(length, "space.length"), "space.length", above=0))
    lengths = tuple(length * (side / old.lengths[0]) for side in old.lengths)
    grid = Grid(lengths, old.shape, old.boundary, old.centred)
    _check_range(space.range, grid)
    return with_field(space, ("_grid",), grid)


def as_spatial(model: FieldModel, *, ring: bool) -> Spatial:
    """Check a field, and return it as a `Spatial`: see `general_form`."""
    return general_form(check_field_model(model), ring=ring)


def general_form(model: FieldModel, *, ring: bool) -> Spatial:
    """Return a field from `check_field_model` as a `Spatial`.

    A `NicheField` becomes logistic growth. Its kernel is normalised there, so the kernel's integral
    moves into the strength of competition. With `ring` that integral is over the periodic axis, and
    without it over an endless line.
    """
    if isinstance(model, Spatial):
        return model
    kernel, grid = model.kernel, model._grid
    if not hasattr(kernel, "range"):
        # A constant kernel is a top-hat that covers the whole axis.
        kernel = TopHat(grid.periods[0] / 2, self_limitation=kernel.self_limitation)
    ring_length = grid.periods[0] if ring and not grid.walled else None
    crowding = model.strength * kernel.integral(length=ring_length)
    if callable(model.growth):
        logistic = _Logistic(model.growth, crowding)
    else:
        logistic = Community(model.growth, -crowding, species=model.species)
    supply = model.supply if is_traced(model.supply) or model.supply else None
    shape, kernel_range = _shape_and_range(kernel)
    options: dict[str, Any] = {"kernel": shape, "supply": supply, "species": model.species}
    space = Spatial(logistic, kernel_range, model.diffusion, **options)
    return mark_checked(with_field(space, ("_grid",), grid))


def _check_range(ranges: Numbers, grid: Grid) -> None:
    """Refuse a range so long that the kernel would overlap itself on this grid."""
    if not is_traced(ranges) and np.max(ranges) > grid.longest_range:
        if grid.walled:
            limit = "the distance from wall to wall"
        else:
            limit = "half the domain: the kernel would wrap round and meet itself"
        raise InputError(
            f"range is {np.max(ranges):.7g}, which is over {limit}. "
            f"In a length of {min(grid.lengths):g} it can be at most {grid.longest_range:g}."
        )


def scheduled_entries(model: object) -> tuple[ParameterEntry, ...]:
    """Return the parameters of a model or a field that follow a schedule."""
    if not isinstance(model, Spatial | Scheduled):
        return ()
    return (*getattr(model, "_entries", ()), *scheduled_entries(model.model))
