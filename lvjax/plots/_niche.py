"""Pictures of communities along a niche axis."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .. import measures
from .._errors import InputError
from ..assembly import Assembly, Residents
from ..models import Niche
from ._colours import COLOURS
from ._style import axes_or_new, require_one


def community(residents: Residents, model: Niche | None = None, *, ax: Axes | None = None) -> Axes:
    """Abundance against position. With the `model`, the exclusion zones are shaded.

    In several dimensions it is a map of the first two, with each disc's area for its abundance.
    """
    require_one(residents.abundance.ndim - 1, "community")
    ax, alive = axes_or_new(ax), np.asarray(residents.alive)
    position, abundance = np.asarray(residents.position), np.asarray(residents.abundance)
    position, abundance = position[alive], abundance[alive]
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
    shades = [
        ax.axvspan(start - turn, end - turn, color="0.9", linewidth=0, zorder=0)
        for start, end in zones
        for turn in (0, 1)
    ]
    if shades:
        ax.legend(shades[:1], ["no immigrant can grow"], loc="upper right", fontsize="small")
    return ax


def history(assembly: Assembly, *, ax: Axes | None = None) -> Axes:
    """Who lived where at each snapshot, coloured by abundance. It shows the first dimension.

    With mutation, lines trace the branching tree from the founders to those alive at the end.
    """
    require_one(assembly.abundance.ndim - 1, "history")
    if (shots := assembly.snapshots) is None and assembly.lineage is None:
        raise InputError("This run has no snapshots. Ask assemble for some, with snapshots=200.")
    ax = axes_or_new(ax)
    if shots is not None:
        alive = np.asarray(shots.alive)
        time = np.broadcast_to(np.asarray(shots.time)[:, None], alive.shape)
        position = np.reshape(shots.position, (*alive.shape, -1))[..., 0]
        style = {"c": np.asarray(shots.abundance)[alive], "s": 6, "linewidths": 0, "vmin": 0}
        dots = ax.scatter(time[alive], position[alive], marker="s", **style)
        ax.figure.colorbar(dots, ax=ax, label="abundance")
    if assembly.lineage is not None:
        ax.add_collection(LineCollection(_branches(assembly), colors=COLOURS[3], linewidths=0.8))
        ax.set_xlim(0, float(assembly.time) or 1)
    ax.set(ylim=(0, 1), xlabel="time", ylabel="niche position")
    return ax


def _branches(assembly: Assembly) -> list[list[tuple[float, float]]]:
    """Each ancestor of the living: a step from its parent, and on to its last such child."""
    _, born, position, parent = map(np.asarray, assembly._lineage)
    place, lines = position.reshape(len(born), -1)[:, 0], []
    until = np.full(len(born), -np.inf)
    until[np.asarray(assembly.identity)[np.asarray(assembly.alive)] - 1] = assembly.time
    for row in reversed(range(len(born))):
        if until[row] == -np.inf:
            continue
        lines.append([(born[row], place[row]), (until[row], place[row])])
        if (elder := parent[row] - 1) >= 0:
            until[elder] = max(until[elder], born[row])
            # On a ring, a step across position 0 leaves by one edge and enters by the other.
            turn = 0 if assembly.closed else np.round(place[row] - place[elder])
            for shift in {0, turn}:
                ends = place[elder] + shift, place[row] - turn + shift
                lines.append([(born[row], end) for end in ends])
    return lines


def structure(residents: Residents, *, ax: Axes | None = None, modes: int = 60) -> Axes:
    """The structure function against the mode. Of a batch, the mean over the runs that finished."""
    ax = axes_or_new(ax)
    rows = np.reshape(measures.structure_function(residents, modes=modes), (-1, modes))
    rows = rows[~np.isnan(rows[:, 0])]
    if len(rows):
        ax.plot(np.arange(1, modes + 1), rows.mean(axis=0), ".-", color=COLOURS[0], linewidth=1)
    ax.set(xlabel="mode m, at wavenumber 2πm", ylabel="mean S" if len(rows) > 1 else "S")
    ax.set(xlim=(0, modes), ylim=(0, None))
    return ax
