"""The four regimes of two competitors: phase planes, and time series with their capacities."""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
cases = {
    "1-wins": (0.5, 1.3),
    "2-wins": (1.3, 0.5),
    "coexistence": (0.25, 0.4),
    "founder-control": (1.5, 1.2),
}
starts = np.array([[20.0, 5], [3, 40], [130, 130]])

figure, axes = plt.subplots(4, 2, figsize=(12, 14), layout="constrained")
for (name, (a12, a21)), (left, right) in zip(cases.items(), axes, strict=True):
    model = lv.Competition([1, 0.8], 100, alpha=[[1, a12], [a21, 1]])
    verdict, found = lv.regime(model), lv.equilibria(model)
    print(f"α₁₂ = {a12}, α₂₁ = {a21}. {verdict}")
    assert verdict.name == name
    for start in starts:
        end = lv.simulate(model, start, time=400).final
        assert np.abs(found.abundance[found.stable] - end).max(axis=1).min() < 1e-4
    lv.plots.phase_plane(model, starts, ax=left).set_title(f"{name}: α = {a12}, {a21}")
    lv.plots.time_series(lv.simulate(model, starts[0], time=30), model, ax=right)
experiment.save(figure)
