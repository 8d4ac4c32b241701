"""Pollution lowers a capacity. The loss is smooth and late, or else abrupt and hard to undo."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment, compare
from _thresholds import BLUE, confirm

import lvjax as lv

experiment = Experiment(__doc__)
START, TOLERANT, SPEED = 160.0, 80.0, 0.5


def lake(capacity: float, a12: float = 0.5, a21: float = 0.4) -> lv.Competition:
    alpha, names = [[1, a12], [a21, 1]], ["sensitive", "tolerant"]
    return lv.Competition([1, 0.8], [capacity, TOLERANT], alpha=alpha, species=names)


def at_time(t: float) -> lv.Model:
    return lake(START - SPEED * t)


figure, axes = plt.subplots(2, 2, figsize=(13, 8.5), layout="constrained")
found = lv.bifurcations(at_time, 0, 300)
compare("The sensitive species is lost at t", found.value, (START - 0.5 * TOLERANT) / SPEED)
confirm(at_time, found, "time, with the capacity held as it is then", axes[0, 0])

# In time, the population lags behind its equilibrium: the more, the faster the decline.
initial, left_over = lv.equilibria(lake(START)).abundance[-1], []
for speed in (0.1, SPEED, 2.5):
    end = (START - 10) / speed
    ramp = lv.Scheduled(lake(START), {"capacity.sensitive": lv.Schedule([0, end], [START, 10])})
    run = lv.simulate(ramp, initial, time=end, snapshots=1501)
    capacity = START - speed * run.time
    left_over.append(np.interp(-0.5 * TOLERANT, -capacity, run.abundance[:, 0]))
    print(f"Falling at {speed}, {left_over[-1]:.3g} are left when the equilibrium reaches 0")
    axes[1, 0].plot(capacity, run.abundance[:, 0], label=f"falling at {speed}")
assert 0 < left_over[0] < left_over[1] < left_over[2]
axes[1, 0].plot([10, 40, 80], [0, 0, 50], "k:", label="equilibrium")
axes[1, 0].set(xlim=(80, 10), ylim=(-1, 55), xlabel="capacity", ylabel="sensitive")
axes[1, 0].set_title("The population lags behind the threshold", fontsize="medium")
axes[1, 0].legend(frameon=False)


def strong(capacity: float) -> lv.Model:
    return lake(capacity, 1.5, 1.2)


found = lv.bifurcations(strong, 10, START)
compare(
    "With α₁₂ α₂₁ > 1, it is lost and returns at K", found.value, [TOLERANT / 1.2, 1.5 * TOLERANT]
)
confirm(strong, found, "capacity, with strong competition", axes[0, 1])

# Down and up again, with a trickle of immigrants so that the absent can come back.
there_and_back = lv.Schedule([0, 3000, 6000], [START, 10, START])
ramp = lv.Scheduled(strong(START), {"capacity.sensitive": there_and_back})
trickle = lv.Disturbance(np.arange(5, 6000, 5), addition=0.01)
run = lv.simulate(ramp, [START, 0], time=6000, snapshots=3001, disturbances=trickle)
capacity, sensitive = jax.vmap(there_and_back)(run.time), run.abundance[:, 0]
lost, back = capacity[sensitive < 5][np.array([0, -1])]
print(f"Simulated, it collapses at K = {lost:.1f} and recovers only at K = {back:.1f}")
assert lost < found.value[0] < found.value[1] < back
axes[1, 1].plot(capacity[:1501], sensitive[:1501], color=BLUE, label="as pollution grows")
axes[1, 1].plot(capacity[1500:], sensitive[1500:], "--", color="black", label="as it is cleaned up")
axes[1, 1].set(xlabel="capacity", ylabel="sensitive")
axes[1, 1].set_title("Hysteresis", fontsize="medium")
axes[1, 1].legend(frameon=False)
experiment.save(figure)
