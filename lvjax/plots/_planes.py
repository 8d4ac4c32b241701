"""Densities in a plane, as images."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from ..models import Grid
from ._style import axes_or_new, axis_label, rows_and_columns

_MOST_IMAGES = 6


def draw_planes(
    ax: Axes | None,
    grid: Grid,
    species: Sequence[str],
    shown: Sequence[int],
    frames: np.ndarray,
    *,
    log: bool = False,
    what: str = "density",
    signed: tuple[bool, ...] = (),
) -> tuple[Axes, Callable[[int], None]]:
    """The first of some frames, by species, x and y; and a function that turns to another."""
    left_out, shown = len(shown) - _MOST_IMAGES, shown[:_MOST_IMAGES]
    (rows, columns), new = rows_and_columns(len(shown)), ax is None
    ax = axes_or_new(ax)
    panels = [ax]
    if len(shown) > 1:
        if new and (figure := ax.get_figure(root=True)) is not None:
            figure.set_size_inches(size_of_planes(grid, len(shown)))
        ax.set_axis_off()
        boxes = [divmod(number, columns) for number in range(len(shown))]
        sizes = 0.64 / columns, 0.8 / rows
        places = [((j + 0.14) / columns, 1 - (i + 0.85) / rows) for i, j in boxes]
        panels = [ax.inset_axes((*place, *sizes)) for place in places]
    if left_out > 0:
        ax.set_title(f"{left_out} more species are not shown", loc="right", fontsize="small")
    (left, right), (low, high) = (
        (centres[0] - spacing / 2, centres[-1] + spacing / 2)
        for centres, spacing in zip(grid.axes, grid.spacings, strict=True)
    )
    # A thin strip would leave too little to see.
    aspect = "equal" if max(grid.lengths) <= 5 * min(grid.lengths) else "auto"
    images = []
    for panel, who in zip(panels, shown, strict=True):
        is_signed = bool(signed) and signed[who]
        norm, clipped = colour_scale(frames[:, who], signed=is_signed, log=log)
        options = {"origin": "lower", "extent": (left, right, low, high), "aspect": aspect}
        images.append(panel.imshow(frames[0, who].T, norm=norm, **options))  # pyright: ignore[reportArgumentType]
        label = f"{'value' if is_signed else what} of {axis_label(species[who])}"
        bar = panel.inset_axes((1.03, 0, 0.04, 1))
        ax.figure.colorbar(images[-1], cax=bar, label=label, extend=clipped)
        panel.set(xlabel="x", ylabel="y")

    def update(number: int) -> None:
        for image, who in zip(images, shown, strict=True):
            image.set_data(frames[number, who].T)

    return ax, update


def size_of_planes(grid: Grid, count: int) -> tuple[float, float]:
    """The width and height, in inches, of a figure that the images of `count` species fill."""
    rows, columns = rows_and_columns(min(count, _MOST_IMAGES))
    shape = np.clip(grid.lengths[1] / grid.lengths[0], 0.5, 1)
    return 5.2 * columns, float(rows * (1 + 3.3 * shape))


def colour_scale(frames: np.ndarray, *, signed: bool, log: bool = False) -> tuple[Normalize, str]:
    """One for all frames, and the end of it that is passed, if any.

    The first bloom can be many times as high as all that follows.
    """
    if signed:
        known = frames[np.isfinite(frames)]
        return Normalize(*((known.min(), known.max()) if known.size else (0, 1))), "neither"
    tops = np.nan_to_num(frames.reshape(len(frames), -1).max(axis=1))
    top = float(tops[len(tops) // 10 :].max() or tops.max() or 1)
    clipped = "max" if tops.max() > top else "neither"
    if not log:
        return Normalize(0, top), clipped
    least = float(frames.min(where=frames > 0, initial=top / 10))
    return LogNorm(max(least, top * 1e-200, 1e-300), top, clip=True), clipped
