"""Competition is a game: the same growth rates, and the orbits of replicator dynamics."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment, compare
from _thresholds import GREEN, confirm

import lvjax as lv

experiment = Experiment(__doc__)
BASELINE, OWN = np.array([1.0, 0.8]), -0.01


def game(cost: float) -> lv.Model:
    """`cost` is what a dove loses by meeting a hawk."""
    payoff = [[OWN, -cost], [-0.006, OWN]]
    return lv.games.competition(BASELINE, payoff, species=["dove", "hawk"])


class Replicator(lv.Model):
    payoff: jax.Array

    def f(self, t: float, shares: jax.Array) -> jax.Array:
        earned = self.payoff @ shares
        return earned - shares @ earned / shares.sum()


found = lv.bifurcations(game, 0, 0.02)
compare("Doves are lost at a cost of", found.value, -OWN * BASELINE[0] / BASELINE[1])

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
confirm(game, found, "cost to a dove of meeting a hawk", left)

model, start = game(0.005), np.array([2.0, 5.0])
run = lv.simulate(model, start, time=60, snapshots=3000)
shares = np.append(start, 1) / (1 + start.sum())
played = lv.simulate(
    Replicator(lv.games.replicator(model)), shares, time=2e4, snapshots=np.geomspace(1, 2e4, 40)
)
abundance = played.abundance[:, :2] / played.abundance[:, 2:]
compare("The replicator's shares end at n", abundance[-1], [600 / 7, 200 / 7], 1e-6)
miss = np.linalg.norm(abundance[:, None] - run.abundance, axis=-1).min(axis=1).max()
print(f"Its orbit stays within {miss:.2g} of the competitors' snapshots")
assert miss < 0.3
lv.plots.phase_plane(model, run, ax=right)
right.plot(*abundance.T, ".", color=GREEN, markeredgecolor="black", markersize=8, zorder=4)
right.set_title("Dots: replicator dynamics, with a third strategy", fontsize="medium")
experiment.save(figure)
