"""Figures of communities along a niche axis: the results of `assemble`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .. import measures
from .._errors import InputError
from ..assembly import Assembly, Residents
from ..models import Niche
from ._colours import COLOURS
from ._style import axes_or_new, refuse_batch


def community(residents: Residents, model: Niche | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a community as abundance against niche position, with a stem for each species.

    In several dimensions it is a map of the first two, with a disc for each species. The disc's
    area is proportional to the abundance.

    Args:
        residents: One `Assembly`, or any `Residents`. It must not be a batch.
        model: The `Niche` in which they live. If it is given, and has one dimension, the exclusion
            zones are shaded: there no immigrant can grow. By default nothing is shaded.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Niche()
        >>> run = lv.assemble(model, jax.random.key(0), time=1000, founders=20, snapshots=50)
        >>> ax = lv.plots.community(run, model)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('niche position', 'abundance')
    """
    refuse_batch(residents.abundance.ndim - 1, "community")
    ax = axes_or_new(ax)
    alive = np.asarray(residents.alive)
    position = np.asarray(residents.position)[alive]
    abundance = np.asarray(residents.abundance)[alive]
    if position.ndim > 1:
        area = 120 * abundance / np.nanmax(abundance, initial=1e-300)
        ax.scatter(*position.T[:2], s=area, color=COLOURS[0], clip_on=False)
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="position 1", ylabel="position 2", aspect=1)
        return ax
    ax.vlines(position, 0, abundance, color=COLOURS[0], linewidth=1.2)
    ax.plot(position, abundance, "o", color=COLOURS[0], markersize=3.5, clip_on=False)
    ax.set(xlim=(0, 1), xlabel="niche position", ylabel="abundance")
    ax.set_ylim(0, 1.2 * np.nanmax(abundance, initial=0) or 1)
    zones = () if model is None else measures.exclusion_zones(model, residents)
    # A zone may wrap round the ring, so each is drawn again, one turn to the left.
    shades = [
        ax.axvspan(start - shift, end - shift, color="0.9", linewidth=0, zorder=0)
        for start, end in zones
        for shift in (0, 1)
    ]
    if shades:
        ax.legend(shades[:1], ["no immigrant can grow"], loc="upper right", fontsize="small")
    return ax


def history(assembly: Assembly, *, ax: Axes | None = None) -> Axes:
    """Draw who lived where on the niche axis at each snapshot, coloured by abundance.

    With mutation, lines trace the branching tree from the founders to the species that are alive at
    the end. Of several dimensions, the first is shown.

    Args:
        assembly: One result of `assemble`, which was run with `snapshots` or with mutation.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import lvjax as lv
        >>> lv.setup()
        >>> run = lv.assemble(lv.Niche(), jax.random.key(0), time=1000, founders=20, snapshots=50)
        >>> ax = lv.plots.history(run)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('time', 'niche position')
    """
    refuse_batch(assembly.abundance.ndim - 1, "history")
    snapshots = assembly.snapshots
    if snapshots is None and assembly.lineage is None:
        raise InputError("This run has no snapshots. Ask assemble for some, with snapshots=200.")
    ax = axes_or_new(ax)
    if snapshots is not None:
        alive = np.asarray(snapshots.alive)
        time = np.broadcast_to(np.asarray(snapshots.time)[:, None], alive.shape)
        position = np.reshape(snapshots.position, (*alive.shape, -1))[..., 0]
        style = {"c": np.asarray(snapshots.abundance)[alive], "s": 6, "linewidths": 0, "vmin": 0}
        dots = ax.scatter(time[alive], position[alive], marker="s", **style)
        ax.figure.colorbar(dots, ax=ax, label="abundance")
    if assembly.lineage is not None:
        ax.add_collection(
            LineCollection(_lineage_segments(assembly), colors=COLOURS[3], linewidths=0.8)
        )
        ax.set_xlim(0, float(assembly.time) or 1)
    ax.set(ylim=(0, 1), xlabel="time", ylabel="niche position")
    return ax


def _lineage_segments(assembly: Assembly) -> list[list[tuple[float, float]]]:
    """Return the tree that leads to the living, as segments between (time, position) points.

    Each ancestor has a step from its parent's position to its own, at its birth. A line then leads
    on to the birth of its last child in the tree, or to the end of the run if it is alive.
    """
    _, birth, position, parent = map(np.asarray, assembly._lineage)
    position = position.reshape(len(birth), -1)[:, 0]
    # Row i of the lineage is for identity i + 1. A line that ends at −∞ is not in the tree.
    line_end = np.full(len(birth), -np.inf)
    living_rows = np.asarray(assembly.identity)[np.asarray(assembly.alive)] - 1
    line_end[living_rows] = assembly.time
    segments = []
    # Children come after their parents, so in reverse a line's end is known when its turn comes.
    for row in reversed(range(len(birth))):
        if line_end[row] == -np.inf:
            continue
        segments.append([(birth[row], position[row]), (line_end[row], position[row])])
        parent_row = parent[row] - 1
        if parent_row >= 0:
            line_end[parent_row] = max(line_end[parent_row], birth[row])
            # On a ring, a step across position 0 leaves by one edge and enters by the other.
            wrap = 0 if assembly.closed else np.round(position[row] - position[parent_row])
            for shift in {0, wrap}:
                ends = position[parent_row] + shift, position[row] - wrap + shift
                segments.append([(birth[row], end) for end in ends])
    return segments


def structure(residents: Residents, *, ax: Axes | None = None, modes: int = 60) -> Axes:
    """Draw the structure function of a community against the mode m.

    That is `S(k) = |Σ_j n_j exp(i k x_j)|²` at the wavenumber k = 2πm, for abundances n_j at niche
    positions x_j. A peak at mode m means that the species form m evenly spaced clusters.

    Args:
        residents: An `Assembly`, or any `Residents`. Of a batch, the mean over the runs that
            finished is drawn.
        ax: The axes to draw on. By default, those of a new figure.
        modes: The highest mode to draw. By default 60.

    Returns:
        The axes.

    Examples:
        Four species of abundance 1 are evenly spaced, so S is 4² at every fourth mode.

        >>> import numpy as np
        >>> import lvjax as lv
        >>> lv.setup()
        >>> residents = lv.Residents(0.0, np.arange(4) / 4, np.ones(4), np.ones(4), np.arange(1, 5))
        >>> ax = lv.plots.structure(residents, modes=8)
        >>> print(ax.lines[0].get_ydata().round())
        [ 0.  0.  0. 16.  0.  0.  0. 16.]
    """
    ax = axes_or_new(ax)
    by_run = np.reshape(measures.structure_function(residents, modes=modes), (-1, modes))
    by_run = by_run[~np.isnan(by_run[:, 0])]
    if len(by_run):
        ax.plot(np.arange(1, modes + 1), by_run.mean(axis=0), ".-", color=COLOURS[0], linewidth=1)
    ax.set(xlabel="mode m, at wavenumber 2πm", ylabel="mean S" if len(by_run) > 1 else "S")
    ax.set(xlim=(0, modes), ylim=(0, None))
    return ax
