"""How much nutrient makes an engineered strain beat a contaminant from any start?"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment, compare
from _thresholds import confirm

import lvjax as lv

experiment = Experiment(__doc__)
YIELD, CONTAMINANT = 12.0, 80.0


def reactor(supply: float, on_engineered: float, on_contaminant: float) -> lv.Model:
    alpha = [[1, on_engineered], [on_contaminant, 1]]
    names = ["engineered", "contaminant"]
    return lv.Competition([0.7, 1], [YIELD * supply, CONTAMINANT], alpha=alpha, species=names)


figure, axes = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
# Weak competition, which passes through coexistence; then strong, through founder control.
for ax, (a_ec, a_ce) in zip(axes, [(0.6, 0.8), (1.4, 1.3)], strict=True):
    family = partial(reactor, on_engineered=a_ec, on_contaminant=a_ce)
    found = lv.bifurcations(family, 1, 14)
    needed = np.maximum(a_ec * CONTAMINANT, CONTAMINANT / a_ce) / YIELD
    compare(f"Supply needed with α = {a_ec}, {a_ce}", found.value[-1], needed)
    assert lv.regime(family(1.01 * needed)).winner == "engineered"
    confirm(family, found, f"nutrient supply, with α = {a_ec}, {a_ce}", ax)
experiment.save(figure)
