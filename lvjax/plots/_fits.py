"""A fit beside its counts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..fitting import Fit
from ..stability import regime_words
from ._style import FILLS, MOST_IN_LEGEND, axes_or_new, legend, line_style, literal

_MOST_SERIES = 12
_MOST_BANDS = 4
_MARKERS = "os^Dv"
_DOSE = "0.9"


def fit(found: Fit, *, series: str | None = None, ax: Axes | None = None) -> Axes:
    """One series, by default the first: its counts, and the fitted curves with 95 % bands.

    Under lognormal error the axis is logarithmic, and so shows no zeros. Doses are shaded.
    """
    ax, number = axes_or_new(ax), found._number_of(series)
    _draw(found, {number: ax})
    legend(ax, *_key(found))
    return ax


def fit_overview(found: Fit) -> Figure:
    """Each series, and the regimes: what `lvjax fit --plot` saves."""
    shown = min(len(found.series), _MOST_SERIES)
    panels = shown + (found.regimes is not None)
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    handles, labels = _key(found)
    across = max(1, min(len(labels), int(48 * max(columns, 1.6) / (max(map(len, labels)) + 10))))
    height = 3.6 * rows + 0.25 * -(-len(labels) // across) + 0.3
    figure = Figure((max(4.6 * columns, 7.5), height), layout="constrained", dpi=120)
    axes = [axes_or_new(figure.add_subplot(rows, columns, i + 1)) for i in range(panels)]
    _draw(found, dict(enumerate(axes[:shown])))
    if found.regimes is not None:
        _regimes(found, axes[-1])
    if len(labels) <= MOST_IN_LEGEND:
        place = "outside lower center"
        box = figure.legend(handles, ["x"] * len(labels), loc=place, ncols=across, frameon=False)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set_text(literal(label))
    notes = [f"the first {shown} of {len(found.series)} series"] * (shown < len(found.series))
    notes += ["the fit did not converge"] * (not found.converged)
    figure.suptitle("; ".join(notes), fontsize="medium")
    return figure


def _banded(found: Fit) -> bool:
    resampled = len(found._estimate.values) > 1
    return resampled and found.method != "regression" and len(found.species) <= _MOST_BANDS


def _key(found: Fit) -> tuple[list, list[str]]:
    handles: list = [
        Line2D([], [], marker=_MARKERS[i % len(_MARKERS)], markersize=4, **line_style(i))
        for i in range(len(found.species))
    ]
    extras = {"95 % band of the curve": Patch(color="0.3", alpha=0.2)} if _banded(found) else {}
    extras |= {} if found._data.dose is None else {"dose": Patch(color=_DOSE)}
    return [*handles, *extras.values()], [*found.species, *extras]


def _draw(found: Fit, axes: dict[int, Axes]) -> None:
    data, banded = found._data, _banded(found)
    times = [np.linspace(t[0], t[-1], 300 * (i in axes)) for i, t in enumerate(data.time)]
    curves = found._curves(times, 200 if banded and data.time.size < 2000 else 40 if banded else 1)
    for number, ax in axes.items():
        own, time = data.place[0] == number, times[number]
        for species in np.flatnonzero(data.present[number]).tolist():
            chosen, style = own & (data.place[2] == species), line_style(species)
            lanes, marker = curves[number][..., species], _MARKERS[species % len(_MARKERS)]
            counted = data.time[number, data.place[1][chosen]], data.count[chosen]
            ax.plot(*counted, marker, color=style["color"], markersize=3.5, alpha=0.8)
            ax.plot(time, lanes[0], **style)
            if banded:
                # A resample that could not be solved counts as too high.
                band = np.quantile(np.nan_to_num(lanes, nan=1e300), [0.025, 0.975], axis=0)
                ax.fill_between(time, *band, color=style["color"], alpha=0.2, linewidth=0)
        if data.dose is not None:
            given = np.flatnonzero(data.dose[number, :-1])
            spans = [(data.time[number, i], np.diff(data.time[number])[i]) for i in given]
            ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color=_DOSE, zorder=0)
        counts = data.count[own & (data.count > 0)]
        if found.error == "lognormal":
            ax.set_yscale("log", nonpositive="mask")
            ax.set_ylim(counts.min() / 2, counts.max() * 2)
        else:
            ax.set_ylim(0, counts.max() * 1.15)
        label = found.series[number]
        title = literal(f"series {label}" if label.isdecimal() else label)
        ax.set(xlabel=literal(found._usage.time_name), ylabel="abundance", title=title)
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])


def _regimes(found: Fit, ax: Axes) -> None:
    assert found.regimes is not None
    shares = 100 * np.array([*found.regimes.values()])
    shown = 4 + bool(shares[4])
    bars = ax.barh(range(shown), shares[:shown], color=FILLS[:shown])
    ax.bar_label(bars, fmt="%.1f", padding=3)
    ax.set_yticks(range(shown), [literal(word, 28) for word in regime_words(found.species)[:shown]])
    ax.set(xlim=(0, 115), xticks=range(0, 101, 25), xlabel="% of resamples", title="regime")
    ax.invert_yaxis()
