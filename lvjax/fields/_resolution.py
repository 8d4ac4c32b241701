"""Whether the grid, the step and the floats were fine enough for a field.

`resolution_of` judges that inside the compiled run, and `warn_of_resolution` tells the user.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from .._checks import is_traced
from .._errors import warn
from .._precision import float_info, warn_if_single
from .._types import Numbers
from ..models import Grid, growth_in_space
from ._arrays import ByCell
from ._diffusion import second_differences
from ._edges import neighbours
from ._patterns import negligible_share
from ._splitting import FieldEquation

# The second difference, as a share of the peak, past which a peak is about two cells wide.
_ROUGH = 0.5
# On cells this many times its width, a front runs 5 % too fast.
_WIDEST_CELL_FOR_A_FRONT = 1.2
# Ground is empty where a species has less than this share of its highest density.
_EMPTY_GROUND = 1e-3
# So many frames, spread over the run, are searched for fronts. The start is searched too.
_FRAMES_SEARCHED = 6


class Resolution(NamedTuple):
    """Where a run fell short, and what would have done. A spacing or a step that sufficed is ∞."""

    spacing_for_kernel: Numbers
    spacing_for_pattern: Numbers
    sessile: Numbers
    """Whether a species with peaks that are too narrow does not diffuse."""
    step: Numbers
    underflow: Numbers
    """Whether a surviving species fell below the smallest float somewhere."""


def resolution_of(
    equation: FieldEquation,
    start: ByCell,
    snapshots: tuple[Array, Array],
    end: tuple[Array, ByCell],
    survives: Bool[Array, " species"],
    fixed_step: Array | None,
) -> Resolution:
    """Judge the resolution of a run. Its `snapshots` and its `end` are each times and densities."""
    times, frames = snapshots
    time, density = end
    searched = np.unique(np.linspace(0, len(times), _FRAMES_SEARCHED).astype(int))[:-1]

    def inspect_frame(index: Array) -> tuple[Array, Array]:
        # Picked one at a time, since a plane's frames are large. Index −1 stands for the start, and
        # one past the snapshots for the end.
        frame = jnp.where(index < 0, start, jnp.where(index < len(times), frames[index], density))
        state = jnp.append(times, jnp.array([time, 0]))[index], frame, equation.average(frame)
        return equation.feedback_rate(*state), _spacing_for_fronts(equation, *state)

    feedbacks, for_fronts = jax.lax.map(inspect_frame, jnp.array([-1, *searched, len(times)]))
    feedback = feedbacks[-1]
    space = equation.space
    kernel_is_narrow = (space.range > 0) & (space.range < 2 * equation.grid.spacing)
    highest = jnp.abs(density).max(axis=1)
    roughness = _roughness(equation, density, highest)
    for_peaks = _spacing_for_peaks(equation, roughness, feedback, survives)
    flat = (jnp.ptp(density, axis=1) <= negligible_share() * highest) | ~survives
    for_turing_waves = jnp.where(
        flat.all(), _spacing_for_turing_waves(equation, time, density, survives), jnp.inf
    )
    step_is_unstable = False if fixed_step is None else fixed_step * feedback > 1
    mobile = survives & (space.diffusion > 0) & ~space._signed
    return Resolution(
        spacing_for_kernel=jnp.where(kernel_is_narrow, space.range / 4, jnp.inf).min(),
        spacing_for_pattern=jnp.minimum(jnp.minimum(for_peaks, for_turing_waves), for_fronts.min()),
        sessile=(survives & (roughness > _ROUGH) & (space.diffusion == 0)).any(),
        step=jnp.where(step_is_unstable, 0.5 / feedback, jnp.inf),
        underflow=(mobile & (density.min(axis=1) < float_info().tiny / float_info().eps)).any(),
    )


def _roughness(equation: FieldEquation, density: ByCell, highest: Array) -> Array:
    """Return each species' greatest second difference, as a share of its highest density."""
    grid = equation.grid
    roughness = jnp.abs(jnp.stack(second_differences(density, grid))).max(axis=(0, 2)) / highest
    if grid.boundary == "absorbing":  # a wall takes nothing from a species that stays put
        inside = jnp.abs(jnp.stack(second_differences(density, grid, "even"))).max(axis=(0, 2))
        roughness = jnp.where(equation.space.diffusion > 0, roughness, inside / highest)
    return roughness


def _spacing_for_peaks(
    equation: FieldEquation, roughness: Array, feedback: Array, survives: Array
) -> Array:
    """Return a spacing that would resolve the survivors' peaks, or ∞ if the grid does."""
    space = equation.space
    # Roughness goes as the square of the spacing. This would bring it to a fifth of the limit.
    needed = equation.grid.spacing * jnp.sqrt(_ROUGH / 5 / roughness)
    # A peak of one cell hides its width. That is set by diffusion, the range and the feedback.
    diffusion_length = jnp.sqrt(space.diffusion / feedback)
    width = jnp.sqrt(diffusion_length * jnp.maximum(diffusion_length, space.range))
    needed = jnp.where((roughness > 1) & (width > 0), jnp.minimum(needed, width / 4), needed)
    return jnp.where(survives & (roughness > _ROUGH), needed, jnp.inf).min()


def _spacing_for_fronts(
    equation: FieldEquation, time: Array, density: ByCell, averaged: ByCell
) -> Array:
    """Return a spacing that would resolve the fronts, or ∞ if the grid does.

    A front into empty ground is √(D/r) wide. On wider cells it runs too fast.
    """
    space, grid = equation.space, equation.grid
    highest_nearby = density.reshape(-1, *grid.shape)
    for axis in range(1, highest_nearby.ndim):
        sides = neighbours(highest_nearby, "even" if grid.walled else "wrap", axis)
        highest_nearby = jnp.maximum(highest_nearby, jnp.maximum(*sides))
    highest_nearby = highest_nearby.reshape(density.shape)
    empty = highest_nearby < _EMPTY_GROUND * density.max(axis=1, keepdims=True)
    empty &= ~equation.signed
    rate, inflow = equation.reaction(time, density, averaged)
    # Where an inflow keeps the ground stocked, nothing has to spread.
    empty &= jnp.isfinite(rate) & (True if inflow is None else inflow <= rate * density * 1e3)
    width = jnp.sqrt(space.diffusion / jnp.where(empty, rate, 0).max(axis=1, initial=0))
    too_coarse = (space.diffusion > 0) & (_WIDEST_CELL_FOR_A_FRONT * width < grid.spacing)
    return jnp.where(too_coarse, width / 2, jnp.inf).min()


def _spacing_for_turing_waves(
    equation: FieldEquation, time: Array, density: ByCell, survives: Array
) -> Array:
    """Return a spacing that would hold the waves that a flat field may lack, or ∞ if the grid does.

    An activator, a slow species that promotes itself, makes short waves. Wide cells suppress them.
    """
    space = equation.space
    n = density[:, 0]

    def rate_of(local: Array) -> Array:
        # A short wave does not show in a nonlocal average.
        averaged = jnp.where(space.range > 0, n, local)
        return growth_in_space(
            space.model, time, equation.grid.cell_centres[:, 0], local, averaged
        )[0]

    self_activation = n * jnp.diag(jax.jacfwd(rate_of)(n))
    length = jnp.sqrt(space.diffusion / self_activation)
    slow = survives & (space.diffusion > 0) & (space.diffusion < space.diffusion.max())
    return jnp.where(slow & (length < space._grid.spacing), length / 2, jnp.inf).min()


def warn_of_resolution(resolution: Resolution, grid: Grid) -> None:
    """Outside JAX's transformations, say what fell short and what would do."""
    if is_traced(resolution):
        return

    def in_how_many(affected: Numbers) -> str:
        runs = np.size(affected)
        return f" in {np.sum(affected):,} of {runs:,} runs" if runs > 1 else ""

    sessile_note = ""
    if np.any(resolution.sessile):
        sessile_note = " With no diffusion, peaks may narrow without end."
    for needed, what, note in (
        (resolution.spacing_for_kernel, "kernel", " A range of 0 is exactly local."),
        (resolution.spacing_for_pattern, "pattern or its fronts", sessile_note),
    ):
        too_coarse = np.isfinite(needed)
        if too_coarse.any():
            spacing = _round_down(float(np.min(needed)))
            cells = " × ".join(f"{math.ceil(side / spacing):,}" for side in grid.lengths)
            warn(
                f"The grid is too coarse for the {what}{in_how_many(too_coarse)}. "
                f"Give a spacing of {spacing:g} or less ({cells} cells), "
                f"not {grid.spacing:.4g}.{note}"
            )
    unstable = np.isfinite(resolution.step)
    if unstable.any():
        step = _round_down(float(np.min(resolution.step)))
        warn(
            f"The step is too long to be stable{in_how_many(unstable)}, so an oscillation may be "
            f"false. Give a step of {step:g} or less, or none."
        )
    if np.any(resolution.underflow):
        warn_if_single(
            f"densities between peaks underflow{in_how_many(resolution.underflow)}, and whether a "
            "species returns there depends on them"
        )


def _round_down(value: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value) + 1e-9)
    return power * max(digit for digit in (1, 2, 5) if digit * power <= value * (1 + 1e-8))
