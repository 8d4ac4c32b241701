"""The densities of a field in a plane, as an image for each species."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from ..models import Grid
from ._style import axes_or_new, axis_label, rows_and_columns

_MOST_IMAGES = 6
# A logarithmic colour scale starts no lower than this fraction of its top, nor than this value.
_LEAST_FRACTION = 1e-200
_LEAST_VALUE = 1e-300


def draw_planes(
    ax: Axes | None,
    grid: Grid,
    species: Sequence[str],
    shown: Sequence[int],
    frames: Float[np.ndarray, "snapshots species *space"],
    *,
    log: bool = False,
    quantity: str = "density",
    signed: tuple[bool, ...] = (),
) -> tuple[Axes, Callable[[int], None]]:
    """Draw the first of the `frames`, with an image for each species whose index is in `shown`.

    Several images share the area of `ax`, as insets. Returns the axes, and a function that shows
    the frame of a given index instead.
    """
    left_out = len(shown) - _MOST_IMAGES
    shown = shown[:_MOST_IMAGES]
    rows, columns = rows_and_columns(len(shown))
    is_new_figure = ax is None
    ax = axes_or_new(ax)
    panels = [ax]
    if len(shown) > 1:
        figure = ax.get_figure(root=True)
        if is_new_figure and figure is not None:
            figure.set_size_inches(size_of_planes(grid, len(shown)))
        ax.set_axis_off()
        # Each inset leaves part of its cell free, for its labels and its colour bar.
        size = 0.64 / columns, 0.8 / rows
        cells = [divmod(index, columns) for index in range(len(shown))]
        corners = [((column + 0.14) / columns, 1 - (row + 0.85) / rows) for row, column in cells]
        panels = [ax.inset_axes((*corner, *size)) for corner in corners]
    if left_out > 0:
        ax.set_title(f"{left_out} more species are not shown", loc="right", fontsize="small")

    (left, right), (bottom, top) = (
        (centres[0] - spacing / 2, centres[-1] + spacing / 2)
        for centres, spacing in zip(grid.axes, grid.spacings, strict=True)
    )
    # Drawn to scale, a thin strip would leave too little to see.
    aspect = "equal" if max(grid.lengths) <= 5 * min(grid.lengths) else "auto"
    images = []
    for panel, i in zip(panels, shown, strict=True):
        is_signed = bool(signed) and signed[i]
        norm, extend = colour_scale(frames[:, i], signed=is_signed, log=log)
        image = panel.imshow(
            frames[0, i].T,
            norm=norm,
            origin="lower",
            extent=(left, right, bottom, top),
            aspect=aspect,
        )
        images.append(image)
        label = f"{'value' if is_signed else quantity} of {axis_label(species[i])}"
        bar = panel.inset_axes((1.03, 0, 0.04, 1))
        ax.figure.colorbar(image, cax=bar, label=label, extend=extend)
        panel.set(xlabel="x", ylabel="y")

    def show_frame(frame: int) -> None:
        for image, i in zip(images, shown, strict=True):
            image.set_data(frames[frame, i].T)

    return ax, show_frame


def size_of_planes(grid: Grid, count: int) -> tuple[float, float]:
    """Return the width and height, in inches, of a figure for the images of `count` species."""
    rows, columns = rows_and_columns(min(count, _MOST_IMAGES))
    aspect = np.clip(grid.lengths[1] / grid.lengths[0], 0.5, 1)
    return 5.2 * columns, float(rows * (1 + 3.3 * aspect))


def colour_scale(
    frames: Float[np.ndarray, " snapshots *space"], *, signed: bool, log: bool = False
) -> tuple[Normalize, str]:
    """Return one colour scale for all frames, and the `extend` option of its colour bar.

    The first bloom of a density can be many times as high as all that follows, so the first tenth
    of the frames does not set the top of the scale. `extend` is "max" if those frames pass it.
    """
    if signed:
        finite = frames[np.isfinite(frames)]
        limits = (finite.min(), finite.max()) if finite.size else (0, 1)
        return Normalize(*limits), "neither"
    maxima = np.nan_to_num(frames.reshape(len(frames), -1).max(axis=1))
    top = float(maxima[len(maxima) // 10 :].max() or maxima.max() or 1)
    extend = "max" if maxima.max() > top else "neither"
    if not log:
        return Normalize(0, top), extend
    least = float(frames.min(where=frames > 0, initial=top / 10))
    return LogNorm(max(least, top * _LEAST_FRACTION, _LEAST_VALUE), top, clip=True), extend
