"""A community's fit as a whole: its forecasts, and its interactions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError
from ..fitting import Fit
from ._style import MARKERS, axes_or_new, line_style, literal

# A sign is marked if these shares of the resamples agree on it.
_SURE, _LIKELY = 0.975, 0.9


def forecasts(found: Fit, *, ax: Axes | None = None) -> Axes:
    """Forecast against observed, for the counts that were left out. Colours are species.

    On a logarithmic axis, a 0 stands at the lower edge. An unbounded forecast is at the upper.
    """
    if found.score is None or found._forecasts is None:
        raise InputError("This fit has no forecasts: there were too few counts to leave some out.")
    ax, (species, observed, forecast), score = axes_or_new(ax), found._forecasts, found.score
    low, high = 1.2 * min(observed.min(), 0), 1.2 * max(observed.max(), 0)
    if score.scale.startswith("log"):
        low, high = observed[observed > 0].min() / 3, 3 * observed.max()
        ax.set(xscale="log", yscale="log")
    for each in np.unique(species).tolist():
        points = (np.clip(values[species == each], low, high) for values in (observed, forecast))
        marker, colour = MARKERS[each % len(MARKERS)], line_style(each)["color"]
        ax.plot(*points, marker, color=colour, markersize=3.5, alpha=0.6, clip_on=False)
    ax.plot([low, high], [low, high], color="0.5", linewidth=0.8, zorder=0)
    what = score.scale.removeprefix("log ")
    ax.set(xlim=(low, high), ylim=(low, high), xlabel=f"observed {what}", ylabel="forecast")
    title = "left out" + f": r = {score.model.r:.3f} within species" * (not np.isnan(score.model.r))
    ax.set_title(title + f"\nthe mean gives {score.mean.r:.3f}" * (not np.isnan(score.mean.r)))
    ax.set_box_aspect(1)
    return ax


def matrix_of(found: Fit) -> str | None:
    """The name of the parameter that has an entry for each pair of species."""
    pairs = (len(found.species),) * 2
    names = (name for name, value in found.parameters.items() if value.shape == pairs)
    return next((name for name in names if name != "susceptibility"), None)


def interactions(found: Fit, *, ax: Axes | None = None) -> Axes:
    """The fitted matrix, with a dot where the resamples agree on an entry's sign.

    Red is harm. An entry that is undetermined has no dot, since a penalty may have set its sign,
    and one of which the data say nothing is grey.
    """
    if (name := matrix_of(found)) is None:
        raise InputError(f"{type(found.model).__name__} has no matrix of interactions.")
    ax, value, samples = axes_or_new(ax), found.parameters[name], found.samples[name]
    form = found._unknowns.parametrisation
    firm = np.array([state == "fitted" for state in found._states()])
    blind, firm = (form.split(each)[name] for each in (found._estimate.blind, firm))
    reach = np.quantile(np.abs(value), 0.98) or 1
    shown = np.ma.masked_array(value, blind & (not found.relative))
    image = ax.imshow(shown, "RdBu_r" if name == "alpha" else "RdBu", vmin=-reach, vmax=reach)
    ax.set_facecolor("0.75")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label=literal(name), extend="both")
    size, keys = float(np.clip(90 / len(value), 2, 7)), []
    if len(samples):
        agreed = (np.sign(samples) == np.sign(value)).mean(axis=0) * firm
        for least, most, fill in ((_SURE, 2, "black"), (_LIKELY, _SURE, "white")):
            style = {"marker": "o", "linestyle": "", "mfc": fill, "mec": "black", "mew": 0.6}
            ax.plot(*np.nonzero((least <= agreed.T) & (most > agreed.T)), markersize=size, **style)
            keys.append(Line2D([], [], label=f"{100 * least:g} % agree on the sign", **style))
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
        ax.legend(handles=keys, ncols=2, frameon=False, fontsize="small", **place)
    if len(value) <= 64:
        names = [literal(each, 22) for each in found.species]
        font = float(np.clip(210 / len(value), 4, 10))
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize=font)
        ax.set_yticks(range(len(names)), names, fontsize=font)
    ax.set(xlabel="effect of", ylabel="effect on")
    return ax
