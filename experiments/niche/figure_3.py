"""Figure 3 of Pigolotti et al. (2007): how many species fit, under an exponential kernel."""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
runs, time = 1 if experiment.quick else 20, 5e5
values = 1 / np.array([5, 10, 20] if experiment.quick else [5, 10, 15, 20, 30, 40])
model = lv.Niche(lv.kernels.Exponential(range=0.1), strength=0.1)
variants = {
    "strength": ("a", [lv.Niche(model.kernel, strength) for strength in values]),
    "range": ("R", [lv.Niche(lv.kernels.Exponential(reach), 0.1) for reach in values]),
}

figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
for ax, (key, (symbol, models)) in zip(panels, variants.items(), strict=True):
    sweep = {"spread": [0, 0.05], key: values}
    richness = lv.ensemble(model, runs=runs, time=time, over=sweep).richness
    bound = [lv.estimates.richness_bound(each) for each in models]
    ax.plot(1 / values, bound, "--", color="0.4", label="bound, 1 / 2aR")
    styles = [("equal", "o-", "#0072B2"), ("±5 %", "s-", "#D55E00")]
    for counts, (label, style, colour) in zip(richness, styles, strict=True):
        mean = counts.mean(axis=1)
        ax.errorbar(1 / values, mean, counts.std(axis=1), fmt=style, color=colour, label=label)
        pairs = zip(values, mean, strict=True)
        print(f"{label}:", ", ".join(f"{symbol} = {value:.3g}: {n:.1f}" for value, n in pairs))
    ax.set(xlabel=f"1 / {symbol}", xlim=(0, None), ylim=(0, None))
panels[0].set_ylabel(f"richness: mean and s.d. of {runs} runs")
panels[0].legend(frameon=False)
experiment.save(figure)
