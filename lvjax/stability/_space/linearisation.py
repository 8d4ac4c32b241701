"""A field's equation, linearised in the species that are absent: by time and by cell.

The coefficients are averaged over each cell and each step of time, by quadrature. They are taken
against a `Background` of the species that flow in, which are first run until they settle.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from ..._errors import InputError
from ..._precision import float_info
from ..._text import and_list, species_phrase
from ..._types import Numbers
from ...compiling import jit_partial, quick_jit, tuned_jit
from ...fields import averaging, spread
from ...models import Grid, Model, Spatial, growth_in_space, rarity_levels
from .._rates.waves import varies_in_space
from .principal import Operator

# A cell's rates are the mean over this Fibonacci lattice. No two points share an x or a y, so
# a sharp edge is placed to a small part of a cell.
_LATTICE = (np.outer(np.arange(34), [1, 21]) % 34 + 0.5) / 34 - 0.5
# The nodes of two-point Gauss–Legendre quadrature, as fractions of a step of time.
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
# The model is compiled for this many cells at a time, whatever the grid.
_BATCH = 2**12
# The longest that a seasonal background is run for.
_MOST_PERIODS = 100_000

_averaging = quick_jit(averaging)


def _apply_average(average: Callable[[Array], Array], density: Array) -> Array:
    return average(density)


def averager(space: Spatial) -> Operator:
    """Return K∗ as a NumPy function, which averages densities of shape (species, cells)."""
    average = jit_partial(_apply_average, _averaging(space))
    return lambda density: np.asarray(average(density.astype(float_info().dtype)), float)


class Slopes(NamedTuple):
    """The linearised equation, for each step of time and each cell."""

    flow: Float[np.ndarray, "times species cells"]
    """The inflow of each species, which does not vanish when it is absent."""
    local: Float[np.ndarray, "times species species cells"]
    """A: the slope of each absent species' dn/dt by each local density."""
    averaged: Float[np.ndarray, "times species species cells"]
    """B: its slope by each density that the kernel has averaged."""


class Background(NamedTuple):
    """The densities that an invader meets, on the model's own grid: those that flow in."""

    times: Float[np.ndarray, " times"]
    density: Float[np.ndarray, "times 2 species cells"]
    """The second axis holds the local densities, and then the averaged ones."""
    uniform: bool = False
    """Whether every rate is the same everywhere, so that one cell stands for all."""

    @staticmethod
    def empty(space: Spatial) -> "Background":
        """Return the background in which every density is 0."""
        density = np.zeros((1, 2, len(space.species), space._grid.cells))
        return Background(np.zeros(1), density, not varies_in_space(space))

    def at(
        self, times: Float[np.ndarray, " points"], cells: Int[np.ndarray, " points"]
    ) -> Float[np.ndarray, "2 species points"]:
        """Return the densities at pairs of a time and a cell, interpolated linearly in time."""
        index = np.interp(times, self.times, np.arange(len(self.times)))
        early = self.density[np.floor(index).astype(int), ..., cells]
        late = self.density[np.ceil(index).astype(int), ..., cells]
        return np.moveaxis(early + (late - early) * (index % 1)[:, None, None], 0, -1)


def slopes_of(
    space: Spatial,
    grid: Grid,
    background: Background,
    mesh: Float[np.ndarray, " times"] | None = None,
) -> Slopes:
    """Return the mean slopes in each cell of `grid`: over each step of `mesh`, or else at t = 0."""
    if grid.cells > 1 and background.uniform:
        one = Grid(grid.lengths, (1,) * grid.dimensions, grid.boundary, grid.centred)
        slopes = slopes_of(space, one, background, mesh)
        return Slopes(*(np.repeat(each, grid.cells, axis=-1) for each in slopes))
    if mesh is None:
        return _slopes_at_times(space, grid, background, np.zeros(1), _LATTICE)
    # Each of the two times takes half of the lattice.
    early, late = (
        _slopes_at_times(
            space, grid, background, mesh[:-1] + share * np.diff(mesh), _LATTICE[half::2]
        )
        for half, share in enumerate(_GAUSS)
    )
    return Slopes(*((first + second) / 2 for first, second in zip(early, late, strict=True)))


def _slopes_at_times(
    space: Spatial,
    grid: Grid,
    background: Background,
    times: Float[np.ndarray, " times"],
    points: Float[np.ndarray, "points 2"],
) -> Slopes:
    """Return the slopes at these times, as means over `points` that are offsets within a cell."""
    offsets = points[:, : grid.dimensions] * grid.spacings
    positions = grid.position.reshape(grid.dimensions, -1)
    # For each cell of `grid`, the nearest cell of the model's own, which holds the background.
    own = space._grid
    nearest = [
        np.clip(np.round((position - axis[0]) / spacing).astype(int), 0, len(axis) - 1)
        for position, axis, spacing in zip(positions, own.axes, own.spacings, strict=True)
    ]
    nearest = np.asarray(np.ravel_multi_index(nearest, own.shape))
    size = len(times) * grid.cells
    batches = []
    for first in range(0, size, _BATCH):
        # The last batch wraps round, and what it repeats is cut off below.
        step, cell = np.divmod(np.arange(first, first + _BATCH) % size, grid.cells)
        densities = background.at(times[step], nearest[cell])
        batches.append(
            _mean_slopes(space.model, times[step], positions[:, cell], offsets, densities)
        )

    def join(parts: tuple[Array, ...]) -> np.ndarray:
        """Join the batches of one field, and put the time first."""
        whole = np.concatenate(parts, -1, dtype=float)[..., :size]
        return np.moveaxis(whole.reshape(*whole.shape[:-1], len(times), -1), -2, 0)

    return Slopes(*map(join, zip(*batches, strict=True)))


@tuned_jit
def _mean_slopes(
    model: Model,
    times: Float[Numbers, " cells"],
    positions: Float[Numbers, "dimensions cells"],
    offsets: Float[Numbers, "points dimensions"],
    densities: Float[Numbers, "2 species cells"],
) -> tuple[
    Float[Array, "species cells"],
    Float[Array, "species species cells"],
    Float[Array, "species species cells"],
]:
    """Return the fields of `Slopes` for a batch of cells, each at its own time."""

    def slopes_at(time: Array, position: Array, z: Array) -> tuple[Array, Array, Array]:
        def rate_and_inflow(z: Array) -> tuple[Array, Array]:
            rate, inflow = growth_in_space(model, time, position, z[0], z[1])
            return rate, jnp.zeros_like(rate) if inflow is None else inflow

        # Each species is there in a trace, by itself: a rate may be 0/0 with none at all.
        trace = jnp.where(z == 0, rarity_levels().absent, 0)
        alone = jax.vmap(lambda one: rate_and_inflow(z + one * trace)[0])(jnp.eye(z.shape[1]))
        feeds = jax.jacfwd(lambda z: rate_and_inflow(z)[1])(z + trace)
        feeds = jnp.where(jnp.abs(feeds) < rarity_levels().absent ** 0.5, 0, feeds)
        return rate_and_inflow(z)[1], feeds[:, 0] + jnp.diag(jnp.diag(alone)), feeds[:, 1]

    def add(total: PyTree, offset: Array) -> tuple[PyTree, None]:
        slopes = jax.vmap(slopes_at, -1, -1)(times, positions + offset[:, None], densities)
        return jax.tree.map(lambda old, new: old + new / len(offsets), total, slopes), None

    count, cells = densities.shape[1:]
    square = jnp.zeros((count, count, cells))
    return jax.lax.scan(add, (square[0], square, square), offsets)[0]


def settle_background(
    space: Spatial,
    decay: Float[np.ndarray, " species"],
    supplied: Bool[np.ndarray, " species"],
    mesh: Float[np.ndarray, " times"] | None,
) -> Background:
    """Run the species that are `supplied` from 0, until they are steady or repeat each period.

    `mesh` holds the times of one period, or is None without seasons. `decay` is the size of each
    species' own rate, which sets the length of the first run. Each run is four times the last.
    """
    slowest = (decay + np.asarray(space.diffusion) / max(space._grid.lengths) ** 2)[supplied].min()
    density = np.zeros((len(supplied), *space._grid.shape))
    time = 50 / (slowest or 1)
    times = np.zeros(1) if mesh is None else _recording_times(mesh, density.size)
    for _ in range(4):
        if mesh is None:
            field = spread(space, density, time=time, tolerance=1e-6)
            path = np.asarray(field.final)[None]
            done = field.pattern in ("steady", "uniform")
        else:
            period = mesh[-1]
            periods = np.ceil(time / period)
            if not periods <= _MOST_PERIODS:
                break
            run = functools.partial(spread, space, tolerance=1e-6, early_stop=False)
            field = run(density, time=periods * period, max_step=period / 8, snapshots=0 * times)
            if field.status.ok:
                # The run goes on for one period more, in steps short enough to be recorded.
                field = run(field.final, time=period, max_step=period / 2000, snapshots=times)
            path = np.asarray(field.density)
            drift = np.abs(path[-1] - path[0]).reshape(len(density), -1).max(axis=1)
            top = np.abs(path).max(axis=0).reshape(len(density), -1).max(axis=1)
            done = (drift <= 1e-4 * min(1, max(period * slowest, 1e-2)) * top).all()
        density = np.asarray(field.final)
        time = 4 * time
        if not field.status.ok:
            break
        if done:
            average = averager(space)
            path = path.reshape(*path.shape[:2], -1)
            return Background(times, np.array([[local, average(local)] for local in path]))
    who = and_list(map(species_phrase, np.array(space.species)[supplied]))
    if mesh is None:
        raise InputError(
            f"What flows in, {who}, does not come to rest by itself, so the habitat has no steady "
            "state to invade. Use spread."
        )
    raise InputError(
        f"What flows in, {who}, does not come to repeat with the seasons by itself, or takes over "
        f"{_MOST_PERIODS:,} periods to. Use spread, or give at_time to hold the model still."
    )


def _recording_times(mesh: np.ndarray, size: int) -> np.ndarray:
    """Return times through a period, at which to record densities of this `size`.

    They crowd toward each end of a step of the mesh, since a season may end there.
    """
    index = np.linspace(0, len(mesh) - 1, int(np.clip(2**23 // size, 2**7, 2**11)))
    return np.interp(index // 1 + np.sin(np.pi / 2 * (index % 1)) ** 2, range(len(mesh)), mesh)
