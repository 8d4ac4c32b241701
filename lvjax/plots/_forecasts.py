"""Figures that sum up the fit of a community: its forecasts, and its matrix of interactions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError
from ..fitting import Fit
from ._style import MARKERS, axes_or_new, line_style, plain_label

# An entry gets a black dot, or a white one, if this share of the resamples agrees on its sign.
_SURE = 0.975
_LIKELY = 0.9
_MOST_LABELLED_SPECIES = 64


def forecasts(found: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw forecast against observed, for the counts that were left out to score a fit.

    Each species has its own colour, and perfect forecasts lie on the diagonal. The title gives
    Pearson's r within species, for the model and for a forecast by the mean. On a logarithmic
    axis, a 0 stands at the lower edge. An unbounded forecast stands at the upper edge.

    Args:
        found: A result of `lvjax.fit` that has a `score`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> run = lv.simulate(model, [2, 6], time=15, snapshots=16)
        >>> found = lv.fit(lv.Competition, run.abundance.round(1), time=run.time, resamples=0)
        >>> ax = lv.plots.forecasts(found)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('observed abundance', 'forecast')
    """
    if found.score is None or found._forecasts is None:
        raise InputError("This fit has no forecasts: there were too few counts to leave some out.")
    ax = axes_or_new(ax)
    species, observed, forecast = found._forecasts
    score = found.score
    low, high = 1.2 * min(observed.min(), 0), 1.2 * max(observed.max(), 0)
    if score.scale.startswith("log"):
        low, high = observed[observed > 0].min() / 3, 3 * observed.max()
        ax.set(xscale="log", yscale="log")
    for i in np.unique(species).tolist():
        points = (np.clip(values[species == i], low, high) for values in (observed, forecast))
        marker, colour = MARKERS[i % len(MARKERS)], line_style(i)["color"]
        ax.plot(*points, marker, color=colour, markersize=3.5, alpha=0.6, clip_on=False)
    ax.plot([low, high], [low, high], color="0.5", linewidth=0.8, zorder=0)
    quantity = score.scale.removeprefix("log ")
    ax.set(xlim=(low, high), ylim=(low, high), xlabel=f"observed {quantity}", ylabel="forecast")
    title = "left out"
    if not np.isnan(score.model.r):
        title += f": r = {score.model.r:.3f} within species"
    if not np.isnan(score.mean.r):
        title += f"\nthe mean gives {score.mean.r:.3f}"
    ax.set_title(title)
    ax.set_box_aspect(1)
    return ax


def interaction_matrix_name(found: Fit) -> str | None:
    """Return the name of the first parameter with an entry for each pair of species, if any."""
    square = (len(found.species),) * 2
    names = (name for name, value in found.parameters.items() if value.shape == square)
    # Susceptibility is by species and dose, and so is square only by chance.
    return next((name for name in names if name != "susceptibility"), None)


def interactions(found: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the fitted matrix of interactions in colour, with a dot where an entry's sign is sure.

    Row i holds the effects on species i, and red is harm. A black dot means that 97.5 % of the
    resamples agree on the sign, and a white one that 90 % do. An undetermined entry has no dot,
    since a penalty may have set its sign. One of which the data say nothing is grey.

    Args:
        found: A result of `lvjax.fit`, for a model that has such a matrix.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> run = lv.simulate(model, [2, 6], time=15, snapshots=16)
        >>> found = lv.fit(lv.Competition, run.abundance.round(1), time=run.time, resamples=0)
        >>> ax = lv.plots.interactions(found)
        >>> ax.images[0].get_array().round(1).tolist()
        [[1.0, 0.5], [0.6, 1.0]]
    """
    name = interaction_matrix_name(found)
    if name is None:
        raise InputError(f"{type(found.model).__name__} has no matrix of interactions.")
    ax = axes_or_new(ax)
    matrix, samples = found.parameters[name], found.samples[name]
    split_by_name = found._unknowns.parametrisation.split
    is_determined = split_by_name(np.array([state == "fitted" for state in found._states()]))[name]
    is_uninformed = split_by_name(found._estimate.unidentifiable)[name]

    # A few extreme entries must not wash out the colours of the rest.
    limit = np.quantile(np.abs(matrix), 0.98) or 1
    masked = np.ma.masked_array(matrix, is_uninformed & (not found.relative))
    # Harm is a positive α, but a negative entry of any other matrix.
    image = ax.imshow(masked, "RdBu_r" if name == "alpha" else "RdBu", vmin=-limit, vmax=limit)
    ax.set_facecolor("0.75")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label=plain_label(name), extend="both")

    if len(samples):
        dot_size = float(np.clip(90 / len(matrix), 2, 7))
        agreement = (np.sign(samples) == np.sign(matrix)).mean(axis=0) * is_determined
        handles = []
        for least, most, fill in ((_SURE, np.inf, "black"), (_LIKELY, _SURE, "white")):
            style = {"marker": "o", "linestyle": "", "mfc": fill, "mec": "black", "mew": 0.6}
            columns, rows = np.nonzero((least <= agreement.T) & (most > agreement.T))
            ax.plot(columns, rows, markersize=dot_size, **style)
            handles.append(Line2D([], [], label=f"{100 * least:g} % agree on the sign", **style))
        above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
        ax.legend(handles=handles, ncols=2, frameon=False, fontsize="small", **above)
    if len(matrix) <= _MOST_LABELLED_SPECIES:
        labels = [plain_label(species, 22) for species in found.species]
        font_size = float(np.clip(210 / len(matrix), 4, 10))
        ax.set_xticks(range(len(labels)), labels, rotation=90, fontsize=font_size)
        ax.set_yticks(range(len(labels)), labels, fontsize=font_size)
    ax.set(xlabel="effect of", ylabel="effect on")
    return ax
