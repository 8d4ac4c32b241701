"""How far the transition at σ = 2 survives the ends of the axis, and a peak in the growth rate.

Its mark is that wide gaps open between species. So this counts the share of a stretch that lies in
gaps wider than three quarters of the range, in the middle of the axis and toward its ends. The
structure function would mix that with the outline of the whole community.
"""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
runs, reach = 4 if experiment.quick else 100, 0.05
exponents = [1, 2, 4] if experiment.quick else [1, 1.5, 1.8, 1.9, 2, 2.1, 2.2, 2.5, 3, 4]
kernel = lv.kernels.Stretched(range=reach)
models = {
    "ring": lv.Niche(kernel),
    "closed": lv.Niche(kernel, boundary="closed"),
    "closed, with a peak": lv.Niche(kernel, growth="exp(-((x - 0.5) / 0.5)^2)", boundary="closed"),
}
stretches = {"middle": (0.4, 0.6), "toward an end": (0.05, 0.25)}


def share_in_gaps(finals: lv.Assembly, low: float, high: float) -> np.ndarray:
    """By exponent, the mean over runs. The first species may be far from 0."""
    edges = np.sort(np.where(finals.alive, finals.position, 1), axis=-1)
    edges = np.pad(edges, ((0, 0), (0, 0), (1, 1)), constant_values=(0, 1))
    inside = np.diff(np.clip(edges, low, high)) * (np.diff(edges) > 0.75 * reach)
    return inside.sum(axis=-1).mean(axis=-1) / (high - low)


figure, (first, *others) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
print(f"{'σ':46}" + "".join(f"{exponent:7g}" for exponent in exponents))
for (name, model), colour in zip(models.items(), ("#0072B2", "#E69F00", "#009E73"), strict=True):
    finals = lv.ensemble(model, runs=runs, time=1e5, over={"exponent": exponents})
    rows = {"richness": finals.richness.mean(axis=1)}
    rows |= {f"in gaps, {where}": share_in_gaps(finals, *ends) for where, ends in stretches.items()}
    for ax, (what, values) in zip((first, *others), rows.items(), strict=True):
        print(f"{name:21}{what:25}" + "".join(f"{value:7.2f}" for value in values), flush=True)
        ax.plot(exponents, values, "o-", color=colour, label=name, markersize=4)
        ax.set(xlabel="exponent σ", ylabel=what if ax is first else f"share {what}")
        ax.axvline(2, color="0.7", linestyle=":")
first.legend(frameon=False)
experiment.save(figure)
