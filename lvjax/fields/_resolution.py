"""Whether the grid, the step and the floats were fine enough for a field."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._errors import warn
from .._precision import float_info, warn_if_single
from .._types import Numbers
from ..models import Grid, growth_in_space
from ._diffusion import second_differences
from ._edges import neighbours
from ._patterns import negligible
from ._splitting import Equation

# The second difference, as a share of the peak, past which a peak is about two cells wide.
_ROUGH = 0.5
# On cells this many times its width, a front runs 5 % too fast.
_FRONT = 1.2
# So many snapshots, with the start, are searched for fronts.
_FRAMES = 6


class Resolution(NamedTuple):
    """What would have done, where the run fell short; and else infinity."""

    spacing_for_kernel: Numbers
    spacing_for_pattern: Numbers
    sessile: Numbers
    """Whether a species with peaks that are too narrow does not diffuse."""
    step: Numbers
    underflow: Numbers
    """Whether a surviving species fell below the smallest float somewhere."""


def resolution_of(
    equation: Equation,
    start: Array,
    snapshots: tuple[Array, Array],
    end: tuple[Array, Array],
    survives: Array,
    step: Array | None,
) -> Resolution:
    """The snapshots and the end are each times and densities. `step` is the user's."""
    (times, frames), (time, density) = snapshots, end
    some = np.unique(np.linspace(0, len(times), _FRAMES).astype(int))[:-1]

    def look(number: Array) -> tuple[Array, Array]:
        # Picked one at a time, since a plane's frames are large.
        frame = jnp.where(
            number < 0, start, jnp.where(number < len(times), frames[number], density)
        )
        state = jnp.append(times, jnp.array([time, 0]))[number], frame, equation.average(frame)
        return equation.feedback(*state), _spacing_for_fronts(equation, *state)

    feedbacks, fronts = jax.lax.map(look, jnp.array([-1, *some, len(times)]))
    feedback = feedbacks[-1]
    space, grid, spacing = equation.space, equation.grid, equation.grid.spacing
    narrow = (space.range > 0) & (space.range < 2 * spacing)
    top = jnp.abs(density).max(axis=1)
    rough = jnp.abs(jnp.stack(second_differences(density, grid))).max(axis=(0, 2)) / top
    if grid.boundary == "absorbing":  # a wall takes nothing from a species that stays put
        inside = jnp.abs(jnp.stack(second_differences(density, grid, "even"))).max(axis=(0, 2))
        rough = jnp.where(space.diffusion > 0, rough, inside / top)
    needed = spacing * jnp.sqrt(_ROUGH / 5 / rough)
    # A peak of one cell hides its width. That is set by diffusion, the range and the feedback.
    layer = jnp.sqrt(space.diffusion / feedback)
    width = jnp.sqrt(layer * jnp.maximum(layer, space.range))
    needed = jnp.where((rough > 1) & (width > 0), jnp.minimum(needed, width / 4), needed)
    needed = jnp.where(survives & (rough > _ROUGH), needed, jnp.inf).min()
    flat = (jnp.ptp(density, axis=1) <= negligible() * top) | ~survives
    missed = jnp.where(flat.all(), _activator_spacing(equation, time, density, survives), jnp.inf)
    unstable = False if step is None else step * feedback > 1
    mobile = survives & (space.diffusion > 0) & ~space._signed
    return Resolution(
        jnp.where(narrow, space.range / 4, jnp.inf).min(),
        jnp.minimum(jnp.minimum(needed, missed), fronts.min()),
        (survives & (rough > _ROUGH) & (space.diffusion == 0)).any(),
        jnp.where(unstable, 0.5 / feedback, jnp.inf),
        (mobile & (density.min(axis=1) < float_info().tiny / float_info().eps)).any(),
    )


def _spacing_for_fronts(equation: Equation, time: Array, density: Array, averaged: Array) -> Array:
    """A front into empty ground is √(D/r) wide. On wider cells it runs too fast."""
    space, grid = equation.space, equation.grid
    around = density.reshape(-1, *grid.shape)
    for axis in range(1, around.ndim):
        sides = neighbours(around, "even" if grid.walled else "wrap", axis)
        around = jnp.maximum(around, jnp.maximum(*sides))
    empty = around.reshape(density.shape) < 1e-3 * density.max(axis=1, keepdims=True)
    empty &= ~equation.signed
    rate, inflow = equation.reaction(time, density, averaged)
    # Where an inflow keeps the ground stocked, nothing has to spread.
    empty &= jnp.isfinite(rate) & (True if inflow is None else inflow <= rate * density * 1e3)
    width = jnp.sqrt(space.diffusion / jnp.where(empty, rate, 0).max(axis=1, initial=0))
    coarse = (space.diffusion > 0) & (_FRONT * width < space._grid.spacing)
    return jnp.where(coarse, width / 2, jnp.inf).min()


def _activator_spacing(equation: Equation, time: Array, density: Array, survives: Array) -> Array:
    """A slow species that promotes itself makes short waves, which wide cells cannot hold."""
    space, n = equation.space, density[:, 0]

    def own_rate(local: Array) -> Array:
        felt = jnp.where(space.range > 0, n, local)
        return growth_in_space(space.model, time, equation.grid.places[:, 0], local, felt)[0]

    length = jnp.sqrt(space.diffusion / (n * jnp.diag(jax.jacfwd(own_rate)(n))))
    slow = survives & (space.diffusion > 0) & (space.diffusion < space.diffusion.max())
    return jnp.where(slow & (length < space._grid.spacing), length / 2, jnp.inf).min()


def warn_of_resolution(found: Resolution, grid: Grid) -> None:
    """Outside JAX's transformations, say what fell short and what would do."""
    if is_traced(found):
        return

    def share(short: Numbers) -> str:
        return f" in {np.sum(short):,} of {np.size(short):,} runs" if np.size(short) > 1 else ""

    endless = " With no diffusion, peaks may narrow without end." * bool(np.any(found.sessile))
    for needed, what, more in (
        (found.spacing_for_kernel, "kernel", " A range of 0 is exactly local."),
        (found.spacing_for_pattern, "pattern or its fronts", endless),
    ):
        if (short := np.isfinite(needed)).any():
            spacing = _rounded_down(float(np.min(needed)))
            cells = " × ".join(f"{math.ceil(side / spacing):,}" for side in grid.lengths)
            warn(
                f"The grid is too coarse for the {what}{share(short)}. Give a spacing of "
                f"{spacing:g} or less ({cells} cells), "
                f"not {grid.spacing:.4g}.{more}"
            )
    if (short := np.isfinite(found.step)).any():
        warn(
            f"The step is too long to be stable{share(short)}, so an oscillation may be false. "
            f"Give a step of {_rounded_down(float(np.min(found.step))):g} or less, or none."
        )
    if np.any(found.underflow):
        warn_if_single(
            f"densities between peaks underflow{share(found.underflow)}, and whether a species "
            "returns there depends on them"
        )


def _rounded_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value) + 1e-9)
    return power * max(digit for digit in (1, 2, 5) if digit * power <= value * (1 + 1e-8))
