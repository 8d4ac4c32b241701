"""Any model in space, and the continuum of the niche model as one case of that."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._built import CheckedModule, mark_checked, rechecked
from .._checks import as_floats, as_scalar, check_bounds, is_traced, per_species
from .._errors import InputError, warn
from .._types import Numbers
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

# Ranges that nobody chose: that of no kernel, the kernels' defaults, and that of a shape alone.
_UNCHOSEN = (0.0, 0.1, 1.0)


class Spatial(CheckedModule, metaclass=Wrapper):
    """Any model on a line or in a plane: ∂z/∂t = D ∇²z + z f(t, K∗z) + s.

    Species z is felt as K∗z, its average under a kernel that is normalised to integrate to 1. The
    range belongs to the species that is **felt**. A model can choose what it feels by overriding
    `Model.f_in_space`. For two species under a top-hat, see Simoy and Kuperman (2022),
    arXiv:2209.09761.

    Args:
        model: Any `Model`. Of a `Random` one, the result is a `Random` field.
        range: For each species, or one for all. 0 is local. If it is given, `kernel` is a shape
            alone. If not, the range is the kernel's, and changes with it; or 0 if there is none.
        diffusion: D, for each species or one for all.
        kernel: The shape of K. By default a top-hat, which weighs all within the range alike.
            In a plane it is a function of the distance, so a top-hat is a disc.
        supply: s, a steady inflow for each unit of length, or of area, and of time.
        length: The domain runs from −length / 2 to length / 2. Two lengths make a plane.
        spacing: The width of a cell; a little less, if that does not divide the length.
        boundary: `"periodic"`; `"reflecting"` walls, which nothing crosses and beyond which a
            kernel feels the mirror image; or `"absorbing"` walls, at which the density is 0 and
            beyond which it feels nothing.
        species: Their number or names, if the model and the lists here leave that open.
    """

    model: Model
    _range: Numbers | None = eqx.field(metadata={"behind": "range"})
    diffusion: Numbers
    kernel: Kernel
    """It holds each species' range; or if `range` was given it is a shape, whose range is 1."""
    supply: Numbers | None = eqx.field(metadata={"optional": True})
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
        range: Any = None,
        diffusion: Any = 1.0,
        *,
        kernel: Kernel | None = None,
        supply: Any = None,
        length: float | Sequence[float] = LENGTH,
        spacing: float = 1.0,
        boundary: str = "periodic",
        species: int | Sequence[str] | None = None,
    ) -> None:
        self.model = with_array_leaves(check_model(model))
        shape, own = (TopHat(1), 0.0) if kernel is None else _shape_and_range(kernel)
        reach = own if range is None else range
        given = {"range": reach, "diffusion": diffusion, "supply": supply}
        given = {name: as_floats(value, name) for name, value in given.items() if value is not None}
        if species is None and declared_species(model) is None:
            species = next((len(array) for array in given.values() if array.ndim), None)
        typed = unscheduled(self.model)
        if isinstance(typed, Equations):
            self.species = chosen_species(typed, species) or typed.species
            if not (typed._uses("felt()") or is_traced(reach)) and np.any(reach):
                warn("No formula uses felt(), so the range has no effect: every density is local.")
        else:
            self.species = names_of(self.model, species)
        given = {name: per_species(array, name, len(self.species)) for name, array in given.items()}
        self._renames = declared_species(model) not in (None, self.species)
        self.diffusion, self.supply = given["diffusion"], given.get("supply")
        self._has_range = range is not None
        if range is None:
            self._range = None
            self.kernel = mark_checked(with_field(shape, ("range",), given["range"]))
        else:
            self._range, self.kernel = given["range"], shape
            _warn_if_overruled(own, given["range"])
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
        """The same space, with another model in it."""
        species = self.species if self._renames or declared_species(model) is None else None
        others: dict[str, Any] = {"supply": self.supply, "length": self._grid, "species": species}
        reach = as_floats(self._range, "range") if self._has_range else None
        return Spatial(model, reach, self.diffusion, kernel=self.kernel, **others)

    @property
    def _signed(self) -> np.ndarray:
        return signed_mask(self, len(self.species))

    @property
    def range(self) -> Numbers:
        """For each species. It is held once: here if it was given, or else by the kernel."""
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
    def position(self) -> np.ndarray:
        """The centre of each cell. In a plane, `x, y = position` are each an array by x and y."""
        return self._grid.position


def _shape_and_range(kernel: Any) -> tuple[Kernel, Numbers]:
    """The kernel with a range of 1; and the range that it had, for all species or for each."""
    if not hasattr(kernel, "range") or not isinstance(kernel, Kernel):
        check_kernel(kernel)
        raise InputError(
            "In space a kernel needs a range. For an average over the whole domain, "
            "give a top-hat whose range is half the length."
        )
    own: Any = kernel
    return check_kernel(with_field(kernel, ("range",), np.ones(()))), as_floats(own.range, "range")


def _warn_if_overruled(own: Numbers, given: Numbers) -> None:
    if not (is_traced((own, given)) or np.isin(own, _UNCHOSEN).all() or np.isin(given, own).all()):
        warn(
            f"The kernel's range, {np.max(own):g}, has no effect, since the field has a range of "
            "its own. To use the kernel's, build the Spatial without range."
        )


class NicheField(CheckedModule):
    """The niche model's continuum: ∂φ/∂t = φ (r − a g∗φ) + s + D ∂²φ/∂x², for x from 0 to 1.

    `kernel` is g, which is **not** normalised; its `self_limitation` is the weight of a Dirac term.
    `strength` is a, `supply` s and `diffusion` D. The axis is cut into `cells`.
    `growth` is r: a number, a formula in `x`, or a function of x. The `boundary` is `"periodic"`,
    or `"closed"`: then nothing diffuses past the ends, and no competitor is felt beyond them.

    The model is that of Pigolotti, López and Hernández-García (2007), Phys. Rev. Lett. 98, 258101.
    """

    kernel: Kernel
    strength: Numbers
    supply: Numbers
    diffusion: Numbers
    growth: Growth
    _grid: Grid
    species: ClassVar[tuple[str, ...]] = ("1",)
    _instead: ClassVar[str] = "For a field, use spread or dispersion."

    def __init__(
        self,
        kernel: Kernel | None = None,
        strength: Any = 0.1,
        *,
        supply: Any = 0.0,
        diffusion: Any = 0.0,
        cells: int = NICHE_CELLS,
        growth: Any = 1.0,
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
    def position(self) -> np.ndarray:
        """The centre of each cell."""
        return self._grid.position


FieldModel = Spatial | NicheField


class _Logistic(Model):
    """One species, whose growth rate depends on where it is."""

    growth: Growth
    crowding: Numbers

    def f(self, t: Any, n: Array) -> Array:
        return self.f_in_space(t, jnp.full((), 0.5), n, n)

    def f_in_space(self, t: Any, x: Array, local: Array, averaged: Array) -> Array:
        return growth_at(self.growth, x[None]) - self.crowding * averaged


class UniformField(Model):
    """A field that is the same everywhere, as an ordinary model."""

    space: Spatial

    @property
    def species(self) -> tuple[str, ...]:
        return self.space.species

    def _parts(self, t: Any, n: Array) -> tuple[Array, Array | None]:
        return reaction(self.space, t, jnp.zeros(self.space._grid.dimensions), n, n)

    def f(self, t: Any, n: Array) -> Array:
        return super().f(t, n) if self._whole else self._parts(t, n)[0]

    def dndt(self, t: Any, n: Array) -> Array:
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
    space: Spatial, t: Any, place: Array, local: Array, averaged: Array
) -> tuple[Array, Array | None]:
    """At one place: the rate per head, and any inflow, with the field's own supply."""
    rate, inflow = growth_in_space(space.model, t, place, local, averaged)
    if space.supply is None:
        return rate, inflow
    return rate, jnp.asarray(space.supply if inflow is None else inflow + space.supply)


def check_field_model(model: Any) -> FieldModel:
    """`model` as its constructor would have it, if it is one in space. Its kernel is a shape."""
    if not isinstance(model, FieldModel):
        raise wrong_model_error(model, FieldModel, "The model must be a Spatial or a NicheField")
    model = rechecked(model)
    if isinstance(model, Spatial) and not model._has_range:
        return mark_checked(with_field(model, ("range",), model.range))
    return model


def with_schedules_frozen(model: Any, time: Any) -> Any:
    """The model with its schedules held still."""
    if isinstance(model, Spatial):
        return with_field(model, ("model",), with_schedules_frozen(model.model, time))
    return model.at(time) if isinstance(model, Scheduled) else model


def with_kernel(model: Any, kernel: Kernel) -> Any:
    """A field, random or not, as if it had been built with another kernel."""
    path = ("kernel",) if isinstance(model, FieldModel) else ("model", "kernel")
    return rechecked(with_field(model, path, kernel))


def resized(space: Spatial, length: Any) -> Spatial:
    """The same cells over another length. A plane keeps its shape, and that is its length in x."""
    grid = space._grid
    length = float(check_bounds(as_scalar(length, "space.length"), "space.length", above=0))
    lengths = tuple(length * (side / grid.lengths[0]) for side in grid.lengths)
    _check_range(space.range, grid := Grid(lengths, grid.shape, grid.boundary, grid.centred))
    return with_field(space, ("_grid",), grid)


def as_spatial(model: FieldModel, *, ring: bool) -> Spatial:
    """The general form. Off the `ring`, a niche's kernel reaches along an endless line."""
    return general_form(check_field_model(model), ring=ring)


def general_form(model: FieldModel, *, ring: bool) -> Spatial:
    """The same, of what `check_field_model` has returned."""
    if isinstance(model, Spatial):
        return model
    kernel, grid = model.kernel, model._grid
    if not hasattr(kernel, "range"):
        kernel = TopHat(grid.periods[0] / 2, self_limitation=kernel.self_limitation)
    cut = grid.periods[0] if ring and not grid.walled else None
    crowding = model.strength * kernel.integral(length=cut)
    if callable(model.growth):
        logistic = _Logistic(model.growth, crowding)
    else:
        logistic = Community(model.growth, -crowding, species=model.species)
    supply = model.supply if is_traced(model.supply) or model.supply else None
    shape, reach = _shape_and_range(kernel)
    options: dict[str, Any] = {"kernel": shape, "supply": supply, "species": model.species}
    space = Spatial(logistic, reach, model.diffusion, **options)
    return mark_checked(with_field(space, ("_grid",), grid))


def _check_range(reach: Numbers, grid: Grid) -> None:
    if not is_traced(reach) and np.max(reach) > grid.reach:
        fault = "half the domain: the kernel would wrap round and meet itself"
        raise InputError(
            f"range is {np.max(reach):.7g}, which is over "
            f"{'the distance from wall to wall' if grid.walled else fault}. "
            f"In a length of {min(grid.lengths):g} it can be at most {grid.reach:g}."
        )


def scheduled_entries(model: Any) -> tuple[ParameterEntry, ...]:
    """The parameters that follow a schedule."""
    if not isinstance(model, Spatial | Scheduled):
        return ()
    return (*getattr(model, "_entries", ()), *scheduled_entries(model.model))
