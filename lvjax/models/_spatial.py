"""Any model in space, and the continuum of the niche model as one case of that."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import Numbers, numbers, per_species, require, scalar, traced
from .._errors import InputError, warn
from ..kernels import Kernel, Stretched, TopHat, check_kernel
from ._base import (
    Model,
    check_model,
    chosen_species,
    declared_species,
    names_of,
    with_array_leaves,
    with_field,
)
from ._equations import Equations
from ._grid import LENGTH, NICHE_CELLS, Grid, centred_grid, niche_grid
from ._landscape import Growth, as_growth, growth_at
from ._linear import Community
from ._local import growth_in_space
from ._parameters import Entry
from ._schedule import Scheduled, unscheduled
from ._time import reads_time


class Spatial(eqx.Module):
    """Any model on a line or in a plane: ∂z/∂t = D ∇²z + z f(t, K∗z) + s.

    Species z is felt as K∗z, its average under a kernel that is normalised to integrate to 1. The
    range belongs to the species that is **felt**. A model can choose what it feels by overriding
    `Model.f_in_space`. For two species under a top-hat, see Simoy and Kuperman (2022),
    arXiv:2209.09761.

    Args:
        model: Any `Model`.
        range: For each species, or one for all. 0 is local. By default it is that of `kernel`, or
            0 if there is none.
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
    range: Numbers
    diffusion: Numbers
    kernel: Kernel
    """The shape alone: its own range is 1."""
    supply: Numbers | None = eqx.field(metadata={"optional": True})
    _grid: Grid
    species: tuple[str, ...] = eqx.field(static=True)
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
        shape: Any = TopHat() if kernel is None else check_kernel(kernel)
        if not hasattr(shape, "range"):
            raise InputError(
                "In space a kernel needs a range. For an average over the whole domain, "
                "give a top-hat whose range is half the length."
            )
        if range is None:
            range = 0.0 if kernel is None else shape.range
        given = {"range": range, "diffusion": diffusion, "supply": supply}
        given = {name: numbers(value, name) for name, value in given.items() if value is not None}
        if species is None and declared_species(model) is None:
            species = next((len(array) for array in given.values() if array.ndim), None)
        typed = unscheduled(self.model)
        if isinstance(typed, Equations):
            self.species = chosen_species(typed, species) or typed.species
            if not (typed._uses("felt()") or traced(range)) and np.any(range):
                warn("No formula uses felt(), so the range has no effect: every density is local.")
        else:
            self.species = names_of(self.model, species)
        given = {name: per_species(array, name, len(self.species)) for name, array in given.items()}
        self.range, self.diffusion = given["range"], given["diffusion"]
        self.supply = given.get("supply")
        self.kernel = with_field(shape, ("range",), np.ones(()))
        self._grid = centred_grid(length, spacing, boundary)
        if not shape._built_in:
            area = self.kernel.integral(dimensions=self._grid.dimensions)
            require(area, "The kernel's integral, which normalises it,", above=0)

    def __check_init__(self) -> None:
        _check_range(require(self.range, "range", least=0), self._grid)
        require(self.diffusion, "diffusion", least=0)
        if self.supply is not None:
            require(self.supply, "supply", least=0)

    @property
    def position(self) -> np.ndarray:
        """The centre of each cell. In a plane, `x, y = position` are each an array by x and y."""
        return self._grid.position


class NicheField(eqx.Module):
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
        self.strength = scalar(strength, "strength")
        self.supply = scalar(supply, "supply")
        self.diffusion = scalar(diffusion, "diffusion")
        self.growth = as_growth(growth, 1)
        self._grid = niche_grid(cells, boundary)

    def __check_init__(self) -> None:
        require(self.strength, "strength", above=0)
        require(self.supply, "supply", least=0)
        require(self.diffusion, "diffusion", least=0)
        _check_range(getattr(self.kernel, "range", 0.0), self._grid)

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


class Mixed(Model):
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


def reaction(
    space: Spatial, t: Any, place: Array, local: Array, averaged: Array
) -> tuple[Array, Array | None]:
    """At one place: the rate per head, and any inflow, with the field's own supply."""
    rate, inflow = growth_in_space(space.model, t, place, local, averaged)
    if space.supply is None:
        return rate, inflow
    return rate, jnp.asarray(space.supply if inflow is None else inflow + space.supply)


def check_field_model(model: Any) -> FieldModel:
    """Return `model`, if it is one in space."""
    if not isinstance(model, FieldModel):
        advice = " Put it in space with lvjax.Spatial(model, range=...)."
        raise InputError(
            f"The model must be a Spatial or a NicheField, not {type(model).__name__}."
            + advice * isinstance(model, Model)
        )
    return model


def held_at(model: Any, time: Any) -> Any:
    """The model with its schedules held still."""
    if isinstance(model, Spatial):
        return with_field(model, ("model",), held_at(model.model, time))
    return model.at(time) if isinstance(model, Scheduled) else model


def with_kernel(model: FieldModel, kernel: Kernel) -> FieldModel:
    """`model` with another kernel. In a `Spatial` that is the shape: the ranges stay."""
    if isinstance(model, NicheField):
        rates = {"supply": model.supply, "diffusion": model.diffusion, "growth": model.growth}
        axis = {"cells": model._grid.cells, "boundary": model._grid.boundary}
        return NicheField(kernel, model.strength, **rates, **axis)
    grid = {"length": model._grid.lengths, "spacing": model._grid.spacing}
    shape = Spatial(model.model, 0, kernel=kernel, species=model.species, **grid).kernel
    return with_field(model, ("kernel",), shape)


def resized(space: Spatial, length: Any) -> Spatial:
    """The same cells over another length. A plane keeps its shape, and that is its length in x."""
    grid = space._grid
    length = float(require(scalar(length, "space.length"), "space.length", above=0))
    lengths = tuple(length * (side / grid.lengths[0]) for side in grid.lengths)
    _check_range(space.range, grid := Grid(lengths, grid.shape, grid.boundary, grid.centred))
    return with_field(space, ("_grid",), grid)


def as_spatial(model: FieldModel, *, ring: bool) -> Spatial:
    """The general form. Off the `ring`, a niche's kernel reaches along an endless line."""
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
    supply = model.supply if traced(model.supply) or model.supply else None
    options: dict[str, Any] = {"kernel": kernel, "supply": supply, "species": model.species}
    return with_field(Spatial(logistic, None, model.diffusion, **options), ("_grid",), grid)


def _check_range(reach: Numbers, grid: Grid) -> None:
    if not traced(reach) and np.max(reach) > grid.reach:
        fault = "half the domain: the kernel would wrap round and meet itself"
        raise InputError(
            f"range is {np.max(reach):.7g}, which is over "
            f"{'the distance from wall to wall' if grid.walled else fault}. "
            f"In a length of {min(grid.lengths):g} it can be at most {grid.reach:g}."
        )


def scheduled_entries(model: Any) -> tuple[Entry, ...]:
    """The parameters that follow a schedule."""
    inner = model.model if isinstance(model, Spatial) else model
    return inner._entries if isinstance(inner, Scheduled) else ()
