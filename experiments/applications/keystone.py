"""A predator of mussels keeps room for barnacles. Take it away, and they are lost."""

import matplotlib.pyplot as plt
from _setup import Experiment, compare
from _thresholds import confirm

import lvjax as lv

experiment = Experiment(__doc__)
MUSSELS, BARNACLES, A12, A21, APPETITE = 120.0, 80.0, 0.5, 1.0, 0.4


def shore(predators: float) -> lv.Model:
    capacity = [MUSSELS / (1 + APPETITE * predators), BARNACLES]
    return lv.Competition(1, capacity, alpha=[[1, A12], [A21, 1]], species=["mussel", "barnacle"])


found = lv.bifurcations(shore, 0, 7)
effective = MUSSELS / (1 + APPETITE * found.value)
compare("The mussels' capacity at the thresholds", effective, [BARNACLES / A21, A12 * BARNACLES])

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
confirm(shore, found, "predators", left)
held = float(shore(3).capacity[0])
removal = lv.Scheduled(shore(3), {"capacity.mussel": lv.Schedule([40, 40], [held, MUSSELS])})
run = lv.simulate(removal, [20, 20], time=80)
print(f"After the predators are removed, the barnacles end at {run.final[1]:.2g}")
assert run.final[1] < 1e-3 < run.abundance[100, 1]
lv.plots.time_series(run, removal, ax=right)
right.set_title("Three predators, removed at t = 40", fontsize="medium")
experiment.save(figure)
