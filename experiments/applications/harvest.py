"""Harvesting a dominant species opens a window of coexistence, if α₁₂ α₂₁ < 1."""

import matplotlib.pyplot as plt
from _setup import Experiment, compare
from _thresholds import confirm

import lvjax as lv

experiment = Experiment(__doc__)
R1, K1, K2, A12, A21 = 1.2, 100.0, 80.0, 0.4, 1.1


def fishery(harvest: float, a12: float = A12) -> lv.Model:
    alpha, names = [[1, a12], [A21, 1]], ["dominant", "subordinate"]
    return lv.Competition([R1, 0.8], [K1, K2], alpha=alpha, harvest=[harvest, 0], species=names)


found = lv.bifurcations(fishery, 0, 1.1)
window = R1 * (1 - K2 / (A21 * K1)), R1 * (1 - A12 * K2 / K1)
compare("The window of harvests", found.value, window)

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
confirm(fishery, found, "harvest", left)
lv.plots.regime_map(fishery, (0, 1.1), (0, 1.4), labels=("harvest", "α₁₂"), ax=right)
right.set_title(f"The window closes at α₁₂ = 1 / α₂₁ = {1 / A21:.3f}", fontsize="medium")
experiment.save(figure)
