"""The settings of the published study of two nonlocal species, and its two kinds of figure."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import lvjax as lv

PREDATION = {"comb1": (1, 0.2, 0.8), "comb2": (2, 0.4, 0.1), "cycle": (0.8, 0.05, 0.25)}
# A name in PREDATION, or the competition coefficients (a_uv, a_vu).
Setting = str | tuple[float, float]


def field(setting: Setting, ranges: Any) -> lv.Spatial:
    """On [−500, 500), with D = 1."""
    if isinstance(setting, str):
        return lv.Spatial(lv.HollingTanner(*PREDATION[setting]), ranges)
    alpha = [[1, setting[0]], [setting[1], 1]]
    return lv.Spatial(lv.Competition(alpha=alpha, species=["u", "v"]), ranges)


def start(setting: Setting, number: int) -> lv.Profile:
    """The study's start 1, 2 or 3."""
    mean, period = (0.6, 200) if isinstance(setting, str) else (0.5, 100)
    amplitude = [0.5, -0.5 if number == 3 else 0.5]
    return lv.Profile(mean, amplitude, [100, 200] if number == 2 else [period, period])


class Row(NamedTuple):
    label: str
    setting: Setting
    ranges: tuple[float, float]
    start: int
    time: float = 2000


def draw_rows(rows: Sequence[Row], *, in_time: bool = False) -> Figure:
    """Run each row, print how it ends, and draw its profiles; `in_time`, its history too."""
    size = (17, 3.2 * len(rows)) if in_time else (9, 0.4 + 2 * len(rows))
    widths = [1.6, 1, 1, 1] if in_time else [1]
    options = {"squeeze": False, "width_ratios": widths, "layout": "constrained"}
    figure, grid = plt.subplots(len(rows), len(widths), figsize=size, **options)
    for row, (ax, *history) in zip(rows, grid, strict=True):
        model, initial = field(row.setting, row.ranges), start(row.setting, row.start)
        result = lv.spread(model, initial, time=row.time, snapshots=1001)
        title = f"{row.label}: {row.setting}, ω = {row.ranges}, start {row.start}"
        cycle = f" with period {result.period:.1f}" * ("oscillating" in result.pattern)
        means = ", ".join(f"{mean:.4f}" for mean in result.mean)
        print(f"{title}: {result.pattern}{cycle}; means {means}; peaks {result.peaks.tolist()}")
        lv.plots.profiles(result, ax=ax).set_title(f"{title}: {result.pattern}", fontsize="medium")
        for panel, species in zip(history, result.species, strict=False):
            lv.plots.space_time(result, species=species, ax=panel)
        if in_time:
            lv.plots.convergence(result, ax=history[-1])
    return figure


def over_ranges(setting: Setting, number: int, x: Any, y: Any, time: float) -> lv.Field:
    """A run from that start for each pair of ranges."""
    model = field(setting, 0)
    sweep = {f"space.range.{name}": each for name, each in zip(model.species, (x, y), strict=True)}
    return lv.ensemble(model, start(setting, number), time=time, over=sweep)[:, :, 0]


def draw_map(ax: Axes, setting: Setting, number: int, *, quick: bool) -> tuple[lv.Field, Any, Any]:
    """The outcomes over both ranges, under the linear boundary. Returns them, and each range."""
    ranges = np.arange(0, 201, 50 if quick else 5.0)
    runs = over_ranges(setting, number, ranges, ranges, 500 if quick else 5000)
    box = (0, 200), (0, 200)
    curves = [] if quick else lv.boundaries(lambda x, y: field(setting, [x, y]), *box)
    labels = tuple(f"range of {name}" for name in runs.species)
    lv.plots.outcome_map(runs, ranges, ranges, labels=labels, boundaries=curves, ax=ax)
    if isinstance(setting, str) and not any(curve.changes_outcome for curve in curves):
        _outline_waves(ax, setting, 20 if quick else 1)
    ax.set(title=f"{setting}, start {number}", aspect=1)
    who = (" and ".join(np.array(runs.species)[living]) for living in runs.survives.reshape(-1, 2))
    print(f"{setting}, start {number}\n  survivors: {tally(who)}\n  {tally(runs.pattern.flat)}")
    return runs, *np.meshgrid(ranges, ranges, indexing="ij")


def _outline_waves(ax: Axes, setting: Setting, step: float) -> None:
    """With no stable uniform state, the boundary is where a wave outgrows a uniform push."""
    ranges = np.arange(0, 200.1, step)
    rest = lv.dispersion(field(setting, 0)).abundance

    def wavenumber(pair: Any) -> Any:
        return lv.dispersion(field(setting, pair), rest, wavenumber=[]).fastest.wavenumber

    pairs = np.stack(np.meshgrid(ranges, ranges), axis=-1)
    waves = jax.lax.map(jax.vmap(wavenumber), pairs) > 0
    ax.contour(ranges, ranges, waves, [0.5], colors="black", linestyles="-.", linewidths=1.4)
    ax.set_xlabel(f"{ax.get_xlabel()}\nbeyond the black line, a wave outgrows a uniform push")


def report_region(setting: Setting, x: Any, y: Any, starts: Iterable[int] = (1, 2, 3)) -> None:
    """Print how the runs end at some pairs of ranges."""
    pairs = np.column_stack([x, y])
    sweep = {"space.range": pairs, "initial": [start(setting, number) for number in starts]}
    runs = lv.ensemble(field(setting, 0), time=1e4, over=sweep)
    print(f"  in the claimed region, from starts {tuple(starts)}: {tally(runs.pattern.flat)}")
    usual = Counter(runs.pattern.flat).most_common(1)[0][0]
    if len(others := pairs[(runs.pattern != usual).any(axis=(1, 2))]):
        print(f"    not always {usual} at {', '.join(f'({a:g}, {b:g})' for a, b in others)}")


def tally(names: Iterable[str]) -> str:
    """How often each occurs."""
    return ", ".join(f"{count} {name or 'none'}" for name, count in Counter(names).most_common())
