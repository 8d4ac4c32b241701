"""Figure 4 of the nonlocal study: where competitors oscillate. Each range has half a cell added."""

import matplotlib.pyplot as plt
import numpy as np
from _nonlocal import field, start, tally
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
ranges = np.array([12.5, 15.5]) if experiment.quick else np.arange(10.5, 21)
alphas = np.array([1.08, 1.12]) if experiment.quick else np.linspace(1.05, 1.15, 11)
sweep = {"space.range.v": ranges, "alpha.u.v": alphas, "alpha.v.u": alphas}
time = 2000 if experiment.quick else 1e4
runs = lv.ensemble(field((1, 1), 10.5), start((1, 1), 2), time=time, over=sweep)

figure, panels = plt.subplots(3, 4, figsize=(13, 9), layout="constrained")
key = {}
for number, (ax, reach) in enumerate(zip(panels.flat, ranges, strict=False)):
    lv.plots.outcome_map(runs[number], alphas, alphas, labels=("a_uv", "a_vu"), ax=ax)
    legend = ax.get_legend()
    key |= zip((text.get_text() for text in legend.texts), legend.legend_handles, strict=True)
    legend.remove()
    ax.set_title(f"ω_v = {reach}")
    print(f"ω_v = {reach}: {tally(runs[number].pattern.flat)}")
figure.legend(key.values(), key, loc="outside upper center", ncols=len(key), frameon=False)
panels[-1, -1].bar(ranges, (runs.pattern == "oscillating").sum(axis=(1, 2, 3)), color="#B2182B")
panels[-1, -1].set(xlabel="ω_v", ylabel=f"oscillating runs, of {len(alphas) ** 2}")
experiment.save(figure)
