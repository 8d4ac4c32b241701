"""Evolution weakens competition until exclusion turns to coexistence, if the loser lasts."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment, compare
from _thresholds import BLUE, ORANGE, confirm

import lvjax as lv

experiment = Experiment(__doc__)
K1, K2, A12, FIRST, LAST, PACE = 100.0, 80.0, 0.5, 1.1, 0.4, 0.02


def competitors(a21: float) -> lv.Model:
    return lv.Competition(1, [K1, K2], alpha=[[1, A12], [a21, 1]], species=["winner", "loser"])


def at_time(t: float) -> lv.Model:
    return competitors(LAST + (FIRST - LAST) * jnp.exp(-PACE * t))


class Evolving(lv.Model):
    """The competitors, with α₂₁ as a third state: dα/dt = −k (α − α_∞)."""

    pace: float
    species = ("winner", "loser", "alpha")

    def f(self, t: float, n: jax.Array) -> jax.Array:
        return jnp.append(competitors(n[2]).f(t, n[:2]), self.pace * (LAST / n[2] - 1))


found = lv.bifurcations(at_time, 0, 150)
turn = np.log((FIRST - LAST) / (K2 / K1 - LAST)) / PACE
compare("Exclusion turns to coexistence at t", found.value, turn)

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
confirm(at_time, found, "time, with α₂₁ held as it is then", left)
for pace, colour in ((PACE, ORANGE), (PACE / 4, BLUE)):
    options = {"time": 160, "snapshots": 1601, "extinction_threshold": [0, 0.01, 0]}
    run = lv.simulate(Evolving(pace), [70, 30, FIRST], **options)
    loser, threshold = np.asarray(run.abundance[:, 1]), turn * PACE / pace
    if pace == PACE:
        recovered = run.time[(run.time > threshold) & (loser > 10)][0]
        print(f"At k = {pace}, the loser is back above 10 only at t = {recovered:.1f}")
        assert recovered > threshold + 20
    else:
        print(f"At k = {pace}, it dies out at t = {run.extinction_time[1]:.1f} < {threshold:.1f}")
        assert run.extinction_time[1] < threshold
    right.plot(run.time, np.where(loser > 0, loser, np.nan), color=colour, label=f"k = {pace}")
    right.axvline(threshold, color=colour, linestyle=":")
right.axhline(0.01, color="0.6", linewidth=0.8)
right.set(xlabel="time", ylabel="loser", yscale="log")
right.set_title("Dotted: the threshold. Below 0.01 the loser is extinct", fontsize="medium")
right.legend(frameon=False)
experiment.save(figure)
