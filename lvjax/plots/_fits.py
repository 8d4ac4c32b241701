"""A fit beside its counts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..fitting import Fit
from ..stability import regime_labels
from ._colours import FILLS
from ._forecasts import forecasts, interactions, matrix_of
from ._style import MARKERS, add_legend, axes_or_new, legend, line_style, literal, rows_and_columns

_MOST_SERIES = 12
_MOST_CULTURES = 24
_MOST_BANDS = 4
_MOST_IN_KEY = 28
_DOSE = "0.9"


def fit(found: Fit, *, series: str | None = None, ax: Axes | None = None) -> Axes:
    """One series, by default the first: its counts, and the fitted curves with 95 % bands.

    Unless errors are normal, the axis is logarithmic, and so shows no zeros. Doses are shaded.
    """
    ax, number = axes_or_new(ax), found._number_of(series)
    _draw(found, {number: ax})
    legend(ax, *_key(found))
    return ax


def fit_overview(found: Fit) -> Figure:
    """What `lvjax fit --plot` saves: the series; and regimes, or forecasts and interactions."""
    handles, labels = _key(found)
    count = len(found.series)
    community = found.penalties is not None or len(found.species) > 2 or count > _MOST_SERIES
    above = [forecasts] * (found.score is not None) + [interactions] * (
        matrix_of(found) is not None
    )
    above = above * community + [_regimes] * (community and found.regimes is not None)
    # Cultures are often in order of their design, so those shown are spread over all.
    most = _MOST_CULTURES if above else _MOST_SERIES
    shown = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()
    panels = len(shown) + (found.regimes is not None and not above)
    rows, columns = (-(-panels // 6), 6) if panels > _MOST_SERIES else rows_and_columns(panels)
    width = 13.8 if above else max(4.6 * columns, 7.5)
    heights = [6.0] * bool(above) + [rows * (1.9 if columns == 6 else 3.6)]
    across = max(1, min(len(labels), int(10.4 * width / (max(map(len, labels)) + 10))))
    lines = -(-len(labels) // across) * (len(labels) <= _MOST_IN_KEY)
    figure = Figure((width, sum(heights) + 0.25 * lines + 0.3), layout="constrained", dpi=120)
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    if above:
        for draw, place in zip(above, grid[0].subgridspec(1, len(above)), strict=True):  # pyright: ignore
            draw(found, ax=axes_or_new(figure.add_subplot(place)))
    places = grid[-1].subgridspec(rows, columns)
    axes = [axes_or_new(figure.add_subplot(places[i])) for i in range(panels)]
    _draw(found, dict(zip(shown, axes, strict=False)), small=columns == 6)
    if panels > len(shown):
        _regimes(found, axes[-1])
    for number, ax in enumerate(axes if columns == 6 else ()):
        ax.xaxis.label.set_visible(number >= panels - columns)
        ax.yaxis.label.set_visible(number % columns == 0)
    if lines:
        add_legend(figure, handles, labels, loc="outside lower center", ncols=across)
    notes = [f"{len(shown)} of {count} series"] * (len(shown) < count)
    notes += ["the fit did not converge"] * (not found.converged)
    figure.suptitle("; ".join(notes), fontsize="medium")
    return figure


def _banded(found: Fit) -> bool:
    resampled = len(found._estimate.values) > 1
    return resampled and found.method != "regression" and len(found.species) <= _MOST_BANDS


def _key(found: Fit) -> tuple[list, list[str]]:
    handles: list = [
        Line2D([], [], marker=MARKERS[i % len(MARKERS)], markersize=4, **line_style(i))
        for i in range(len(found.species))
    ]
    extras = {"95 % band of the curve": Patch(color="0.3", alpha=0.2)} if _banded(found) else {}
    extras |= {} if found._data.dose is None else {"dose": Patch(color=_DOSE)}
    return [*handles, *extras.values()], [*found.species, *extras]


def _draw(found: Fit, axes: dict[int, Axes], *, small: bool = False) -> None:
    data, banded = found._data, _banded(found)
    times = [_times(data.time[number], 60 if small else 300) for number in axes]
    lanes = 200 if banded and len(axes) * data.shape[1] < 2000 else 40 if banded else 1
    observed = data.comparable
    drawn = zip(axes.items(), times, found._curves([*axes], times, lanes), strict=True)
    for (number, ax), time, curves in drawn:
        own = data.place[0] == number
        if data.shares:
            curves = curves / curves[..., ~data.uncounted[number]].sum(axis=-1, keepdims=True)
        # A signed variable has no place among shares or logarithms.
        shown = data.present[number] & ~(data.signed & (data.shares or found.error != "normal"))
        curves = curves * shown
        for species in np.flatnonzero(shown).tolist():
            chosen, style = own & (data.place[2] == species), line_style(species)
            curve, marker = curves[..., species], MARKERS[species % len(MARKERS)]
            counted = data.time[number, data.place[1][chosen]], observed[chosen]
            ax.plot(*counted, marker, color=style["color"], markersize=3.5, alpha=0.8)
            ax.plot(time, curve[0], **style, linewidth=1 if small else 1.5)
            if banded:
                # A resample that could not be solved counts as too high.
                band = np.quantile(np.nan_to_num(curve, nan=1e300), [0.025, 0.975], axis=0)
                ax.fill_between(time, *band, color=style["color"], alpha=0.2, linewidth=0)
        if data.dose is not None:
            given = np.flatnonzero(data.dose[number, :-1].any(axis=1))
            spans = [(data.time[number, i], np.diff(data.time[number])[i]) for i in given]
            ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color=_DOSE, zorder=0)
        # A curve that runs away must not flatten the counts.
        tops = np.fmax.reduce(curves[0], initial=0)
        reach = np.where(data.uncounted[number], tops, np.minimum(tops, 1.5 * observed[own].max()))
        hidden = np.fmin.reduce(curves[0], initial=0)[data.uncounted[number] & data.signed & shown]
        levels = np.concatenate([observed[own], [reach.max()], hidden])
        if found.error != "normal" and not (data.shares and levels.min() > 0.02):
            ax.set_yscale("log", nonpositive="mask")
            ax.set_ylim(observed[own & (observed > 0)].min() / 2, levels.max() * 2)
        else:
            ax.set_ylim(min(levels.min() * 1.15, 0), max(levels.max(), 0) * 1.15)
        label = found.series[number]
        title = literal(f"series {label}" if label.isdecimal() else label, 22 if small else 48)
        ax.set_title(title, fontsize="small" if small else None)
        what = "share" if data.shares else "value" if (data.signed & shown).any() else "abundance"
        ax.set(xlabel=literal(found._usage.time_name), ylabel=what)
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=4 if small else 6, steps=[1, 2, 5, 10])


def _times(rows: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced, and on both sides of each row, where there may be a jump."""
    beside = np.add.outer(rows, 1e-6 * np.ptp(rows) * np.arange(-1, 2))
    return np.union1d(np.linspace(rows[0], rows[-1], count), np.clip(beside, rows[0], rows[-1]))


def _regimes(found: Fit, ax: Axes) -> None:
    assert found.regimes is not None
    shares = 100 * np.array([*found.regimes.values()])
    shown = 4 + bool(shares[4])
    bars = ax.barh(range(shown), shares[:shown], color=FILLS[:shown])
    ax.bar_label(bars, fmt="%.1f", padding=3)
    ax.set_yticks(
        range(shown), [literal(word, 28) for word in regime_labels(found.species)[:shown]]
    )
    ax.set(xlim=(0, 115), xticks=range(0, 101, 25), xlabel="% of resamples", title="regime")
    ax.invert_yaxis()
