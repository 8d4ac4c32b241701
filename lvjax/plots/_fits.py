"""Figures of a fit: its curves beside the counts, and the overview that `lvjax fit` saves."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..fitting import Fit
from ..stability import RegimeCode, regime_labels
from ._colours import FILLS
from ._forecasts import forecasts, interaction_matrix_name, interactions
from ._style import (
    MARKERS,
    add_legend,
    axes_or_new,
    legend,
    line_style,
    plain_label,
    rows_and_columns,
)

# An overview draws so many series at full size. Under a row of summaries it may draw more, small.
_MOST_LARGE_PANELS = 12
_MOST_SMALL_PANELS = 24
_SMALL_COLUMNS = 6
_MOST_SPECIES_WITH_BANDS = 4
_MOST_IN_LEGEND = 28
_DOSE_COLOUR = "0.9"
# A curve is also evaluated this fraction of its span before and after each row of the data.
_JUMP_OFFSET = 1e-6


def fit(found: Fit, *, series: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one series of a fit: its counts, and the fitted curves.

    A fit of trajectories with resamples, of up to four species, has a 95 % band round each curve.
    Times at which a dose is given are shaded. Unless errors are normal, the axis is logarithmic,
    and so shows no zeros; but shares that all lie above 2 % have a linear one.

    Args:
        found: A result of `lvjax.fit`.
        series: The label of the series, as in `found.series`. By default, the first.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])
        >>> run = lv.simulate(model, [2, 6], time=15, snapshots=16)
        >>> found = lv.fit(lv.Competition, run.abundance.round(1), time=run.time, resamples=0)
        >>> ax = lv.plots.fit(found)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('time', 'abundance')
    """
    ax = axes_or_new(ax)
    _draw_series(found, {found._number_of(series): ax})
    legend(ax, *_legend_entries(found))
    return ax


def fit_overview(found: Fit) -> Figure:
    """Return the figure that `lvjax fit --plot` saves.

    It has a panel for each series, up to a limit. The fit of a community has a row of summaries
    above them. Otherwise the regimes of two competitors take a last panel.
    """
    handles, labels = _legend_entries(found)
    summaries = _summary_plots(found)
    count = len(found.series)
    # Cultures are often in order of their design, so those shown are spread over all.
    most = _MOST_SMALL_PANELS if summaries else _MOST_LARGE_PANELS
    shown = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()
    ends_with_regimes = found.regimes is not None and not summaries
    panels = len(shown) + 1 if ends_with_regimes else len(shown)
    small = panels > _MOST_LARGE_PANELS
    if small:
        rows, columns = math.ceil(panels / _SMALL_COLUMNS), _SMALL_COLUMNS
    else:
        rows, columns = rows_and_columns(panels)

    # Sizes are in inches. An inch of the legend holds about 10 characters.
    width = 13.8 if summaries else max(4.6 * columns, 7.5)
    series_height = rows * (1.9 if small else 3.6)
    heights = [6.0, series_height] if summaries else [series_height]
    entry_length = max(map(len, labels)) + 10
    legend_columns = max(1, min(len(labels), int(10.4 * width / entry_length)))
    legend_rows = math.ceil(len(labels) / legend_columns) if len(labels) <= _MOST_IN_LEGEND else 0
    figure = Figure((width, sum(heights) + 0.25 * legend_rows + 0.3), layout="constrained", dpi=120)

    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    if summaries:
        cells = grid[0].subgridspec(1, len(summaries))
        for i, draw in enumerate(summaries):
            draw(found, ax=axes_or_new(figure.add_subplot(cells[i])))
    cells = grid[-1].subgridspec(rows, columns)
    axes = [axes_or_new(figure.add_subplot(cells[i])) for i in range(panels)]
    _draw_series(found, dict(zip(shown, axes, strict=False)), small=small)
    if ends_with_regimes:
        _draw_regimes(found, axes[-1])
    if small:
        # Only the panels along the bottom and the left keep their labels.
        for i, ax in enumerate(axes):
            ax.xaxis.label.set_visible(i >= panels - columns)
            ax.yaxis.label.set_visible(i % columns == 0)
    if legend_rows:
        add_legend(figure, handles, labels, loc="outside lower center", ncols=legend_columns)

    notes = []
    if len(shown) < count:
        notes.append(f"{len(shown)} of {count} series")
    if not found.converged:
        notes.append("the fit did not converge")
    figure.suptitle("; ".join(notes), fontsize="medium")
    return figure


def _summary_plots(found: Fit) -> list[Callable[..., object]]:
    """Return the functions that sum up the fit of a community; for a small fit, none."""
    is_community = (
        found.penalties is not None
        or len(found.species) > 2
        or len(found.series) > _MOST_LARGE_PANELS
    )
    if not is_community:
        return []
    plots: list[Callable[..., object]] = []
    if found.score is not None:
        plots.append(forecasts)
    if interaction_matrix_name(found) is not None:
        plots.append(interactions)
    if found.regimes is not None:
        plots.append(_draw_regimes)
    return plots


def _has_bands(found: Fit) -> bool:
    """Whether the curves are drawn with confidence bands."""
    resampled = len(found._estimate.values) > 1
    few_species = len(found.species) <= _MOST_SPECIES_WITH_BANDS
    return resampled and found.method != "regression" and few_species


def _legend_entries(found: Fit) -> tuple[list[Artist], list[str]]:
    """Return the handles and labels of the species, and of any bands and doses."""
    handles = [
        Line2D([], [], marker=MARKERS[i % len(MARKERS)], markersize=4, **line_style(i))
        for i in range(len(found.species))
    ]
    areas = {}
    if _has_bands(found):
        areas["95 % band of the curve"] = Patch(color="0.3", alpha=0.2)
    if found._data.dose is not None:
        areas["dose"] = Patch(color=_DOSE_COLOUR)
    return [*handles, *areas.values()], [*found.species, *areas]


def _draw_series(found: Fit, axes: dict[int, Axes], *, small: bool = False) -> None:
    """Draw some series of a fit. `axes` gives the axes for each, by the series' index."""
    data = found._data
    times = [_curve_times(data.time[series], 60 if small else 300) for series in axes]
    # Each resample is one more run of every series, so long data get bands from fewer.
    curve_count = 1
    if _has_bands(found):
        curve_count = 200 if len(axes) * data.shape[1] < 2000 else 40
    all_curves = found._curves([*axes], times, curve_count)
    for (series, ax), time, curves in zip(axes.items(), times, all_curves, strict=True):
        _draw_one_series(ax, found, series, time, curves, small=small)


def _draw_one_series(
    ax: Axes,
    found: Fit,
    series: int,
    time: Float[np.ndarray, " times"],
    curves: Float[np.ndarray, "resamples times species"],
    *,
    small: bool,
) -> None:
    """Draw the counts, curves and doses of one series. The first of `curves` is the best fit."""
    data = found._data
    observed = data.comparable
    series_of_count, row_of_count, species_of_count = data.cell_index
    if data.shares:
        curves = curves / curves[..., ~data.uncounted[series]].sum(axis=-1, keepdims=True)
    # A signed variable has no share and no logarithm.
    shown = data.present[series] & ~(data.signed & (data.shares or found.error != "normal"))
    curves = curves * shown

    for i in np.flatnonzero(shown).tolist():
        style = line_style(i)
        marker = MARKERS[i % len(MARKERS)]
        counts = (series_of_count == series) & (species_of_count == i)
        points = data.time[series, row_of_count[counts]], observed[counts]
        ax.plot(*points, marker, color=style["color"], markersize=3.5, alpha=0.8)
        ax.plot(time, curves[0, :, i], **style, linewidth=1 if small else 1.5)
        if _has_bands(found):
            # A resample that could not be solved counts as too high.
            band = np.quantile(np.nan_to_num(curves[..., i], nan=1e300), [0.025, 0.975], axis=0)
            ax.fill_between(time, *band, color=style["color"], alpha=0.2, linewidth=0)
    if data.dose is not None:
        dosed_rows = np.flatnonzero(data.dose[series, :-1].any(axis=1))
        spans = [(data.time[series, row], np.diff(data.time[series])[row]) for row in dosed_rows]
        transform = ax.get_xaxis_transform()
        ax.broken_barh(spans, (0, 1), transform=transform, color=_DOSE_COLOUR, zorder=0)

    _scale_abundance_axis(ax, found, series, observed[series_of_count == series], curves[0], shown)
    label = found.series[series]
    title = plain_label(f"series {label}" if label.isdecimal() else label, 22 if small else 48)
    ax.set_title(title, fontsize="small" if small else None)
    if data.shares:
        quantity = "share"
    elif (data.signed & shown).any():
        quantity = "value"
    else:
        quantity = "abundance"
    ax.set(xlabel=plain_label(found._usage.time_name), ylabel=quantity)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=4 if small else 6, steps=[1, 2, 5, 10])


def _scale_abundance_axis(
    ax: Axes,
    found: Fit,
    series: int,
    observed: np.ndarray,
    best_fit: Float[np.ndarray, "times species"],
    shown: Bool[np.ndarray, " species"],
) -> None:
    """Set the scale and limits of the vertical axis, from a series' counts and fitted curves."""
    data = found._data
    uncounted = data.uncounted[series]
    # A curve that runs away must not flatten the counts. One that has no counts is shown whole.
    maxima = np.fmax.reduce(best_fit, initial=0)
    maxima = np.where(uncounted, maxima, np.minimum(maxima, 1.5 * observed.max()))
    minima = np.fmin.reduce(best_fit, initial=0)[uncounted & data.signed & shown]
    levels = np.concatenate([observed, [maxima.max()], minima])
    if found.error != "normal" and not (data.shares and levels.min() > 0.02):
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(observed[observed > 0].min() / 2, levels.max() * 2)
    else:
        ax.set_ylim(min(levels.min() * 1.15, 0), max(levels.max(), 0) * 1.15)


def _curve_times(rows: Float[np.ndarray, " rows"], count: int) -> Float[np.ndarray, " times"]:
    """Return `count` evenly spaced times, and more around each row's, where a curve may jump."""
    beside = np.add.outer(rows, _JUMP_OFFSET * np.ptp(rows) * np.arange(-1, 2))
    return np.union1d(np.linspace(rows[0], rows[-1], count), np.clip(beside, rows[0], rows[-1]))


def _draw_regimes(found: Fit, ax: Axes) -> None:
    """Draw a bar for the share of the resamples in each regime of two competitors."""
    assert found.regimes is not None
    percent = 100 * np.array([*found.regimes.values()])
    # The four classical regimes always have a bar. The fifth has one only if it occurs.
    count = 5 if percent[RegimeCode.BOUNDARY] else 4
    bars = ax.barh(range(count), percent[:count], color=FILLS[:count])
    ax.bar_label(bars, fmt="%.1f", padding=3)
    labels = [plain_label(label, 28) for label in regime_labels(found.species)[:count]]
    ax.set_yticks(range(count), labels)
    ax.set(xlim=(0, 115), xticks=range(0, 101, 25), xlabel="% of resamples", title="regime")
    ax.invert_yaxis()
