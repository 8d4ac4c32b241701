"""The time series of a well-mixed run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..models import Model
from ..stability import capacities_in_time
from ..trajectories import Trajectory
from ._style import axes_or_new, legend, line_style

# Of a batch, only so many runs and lines are drawn.
_MOST_RUNS = 100
_MOST_LINES = 400
_CAPACITY_STYLE: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2}


def time_series(
    trajectory: Trajectory, model: Model | None = None, *, ax: Axes | None = None, log: bool = False
) -> Axes:
    """Draw each species' abundance against time.

    Args:
        trajectory: A result of `simulate`, or a batch of them. Of a batch, the first runs are
            drawn: up to 100, or as many as make 400 lines.
        model: The model that was run. If it is given, a dotted line marks each species' carrying
            capacity, which is its equilibrium when alone. By default, and for a model with signed
            variables, there are no such lines.
        ax: The axes to draw on. By default, those of a new figure.
        log: Whether the axis of abundance is logarithmic. By default it is linear.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> ax = lv.plots.time_series(lv.simulate(model, [10, 10], time=20), model)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['1', '2', 'capacity']
    """
    ax = axes_or_new(ax)
    runs = trajectory.status.time.size
    snapshots, species_count = trajectory.log_abundance.shape[-2:]
    runs_drawn = np.clip(_MOST_LINES // species_count, 1, _MOST_RUNS)
    time = np.reshape(trajectory.time, (runs, snapshots))[:runs_drawn]
    abundance = np.reshape(trajectory.abundance, (runs, snapshots, species_count))[:runs_drawn]
    # The more runs there are, the fainter each is.
    weight = {"linewidth": 0.7, "alpha": max(len(time) ** -0.4, 0.2)} if runs > 1 else {}
    marker = "o" if snapshots < 3 else ""
    for i in range(species_count):
        ax.plot(time.T, abundance[..., i].T, marker=marker, **line_style(i), **weight)

    handles = [Line2D([], [], **line_style(i)) for i in range(species_count)]
    labels = list(trajectory.species)
    if model is not None and time.size and not trajectory._signed:
        times = np.linspace(time.min(), time.max(), 801)
        capacities = capacities_in_time(model, trajectory.species, times)
        for i in range(species_count):
            ax.plot(times, capacities[:, i], **line_style(i) | _CAPACITY_STYLE)
        if np.isfinite(capacities).any():
            handles.append(Line2D([], [], color="0.3", **_CAPACITY_STYLE))
            labels.append("capacity")

    ax.set(xlabel="time", ylabel="value" if trajectory._signed else "abundance")
    ax.margins(x=0)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    elif not trajectory._signed:
        ax.set_ylim(bottom=0)
    legend(ax, handles, labels)
    return ax
