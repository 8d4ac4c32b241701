"""Abundances through time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..models import Model
from ..stability import capacities_in_time
from ..trajectories import Trajectory
from ._style import axes_or_new, legend, line_style

_MOST_RUNS, _MOST_LINES = 100, 400
_CAPACITY: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}


def time_series(
    trajectory: Trajectory, model: Model | None = None, *, ax: Axes | None = None, log: bool = False
) -> Axes:
    """Each species against time. Of a batch, the first runs are drawn: 100, or 400 lines' worth.

    Given the `model`, a dotted line marks each species' capacity: where it would rest alone.
    """
    ax = axes_or_new(ax)
    runs, (snapshots, count) = trajectory.status.time.size, trajectory.log_abundance.shape[-2:]
    drawn = np.clip(_MOST_LINES // count, 1, _MOST_RUNS)
    time = np.reshape(trajectory.time, (runs, snapshots))[:drawn]
    abundance = np.reshape(trajectory.abundance, (runs, snapshots, count))[:drawn]
    weight = {"linewidth": 0.7, "alpha": max(len(time) ** -0.4, 0.2)} if runs > 1 else {}
    marker = "o" if snapshots < 3 else ""
    for number in range(count):
        ax.plot(time.T, abundance[..., number].T, marker=marker, **line_style(number), **weight)
    handles, labels = [Line2D([], [], **line_style(i)) for i in range(count)], [*trajectory.species]
    if model is not None and time.size and not trajectory._signed:
        times = np.linspace(time.min(), time.max(), 801)
        levels = capacities_in_time(model, trajectory.species, times)
        for number in range(count):
            ax.plot(times, levels[:, number], **line_style(number) | _CAPACITY)
        if np.isfinite(levels).any():
            handles.append(Line2D([], [], color="0.3", **_CAPACITY))
            labels.append("capacity")
    ax.set(xlabel="time", ylabel="value" if trajectory._signed else "abundance")
    ax.margins(x=0)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    elif not trajectory._signed:
        ax.set_ylim(bottom=0)
    legend(ax, handles, labels)
    return ax
