"""Two competitors, step by step from their parameters to the eigenvalues."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment, compare

import lvjax as lv

experiment = Experiment(__doc__)
r1, r2, k1, k2, a12, a21 = 1.0, 0.8, 100.0, 80.0, 0.5, 0.6
model = lv.Competition([r1, r2], [k1, k2], alpha=[[1, a12], [a21, 1]])

print(f"1. Can each invade the other?\n{lv.regime(model)}")
found = lv.equilibria(model)
print(f"\n2. Where does nothing change?\n{found}\n\n3. The inner point, by hand.")
n1, n2 = np.array([k1 - a12 * k2, k2 - a21 * k1]) / (1 - a12 * a21)
compare("The nullclines cross at", found.abundance[-1], [n1, n2])

by_hand = -np.array([[r1 * n1 / k1, r1 * a12 * n1 / k1], [r2 * a21 * n2 / k2, r2 * n2 / k2]])
jacobian = jax.jacfwd(lambda n: n * model.f(0, n))(found.abundance[-1])
compare("The Jacobian's entries", jacobian.ravel(), by_hand.ravel())
trace, determinant = np.trace(by_hand), np.linalg.det(by_hand)
values = (trace + np.array([1, -1]) * np.sqrt(trace**2 - 4 * determinant)) / 2
compare("Its eigenvalues", found.eigenvalues[-1].real, values)

print("\n4. A run closes in at the rate of the slower one.")
run = lv.simulate(model, [10, 10], time=60, snapshots=301)
distance = np.linalg.norm(run.abundance - found.abundance[-1], axis=1)
compare("Its slope", np.polyfit(run.time[200:], np.log(distance[200:]), 1)[0], values[0], 1e-3)

figure, axes = plt.subplots(1, 3, figsize=(16, 4.3), layout="constrained")
lv.plots.phase_plane(model, run, ax=axes[0])
lv.plots.time_series(run, model, ax=axes[1])
axes[2].semilogy(run.time, distance, color="#009E73", label="simulated")
line = distance[-1] * np.exp(values[0] * (run.time - 60))
axes[2].semilogy(run.time, line, "k:", label=f"exp({values[0]:.4f} t)")
axes[2].set(xlabel="time", ylabel="distance from the equilibrium")
axes[2].legend(frameon=False)
experiment.save(figure)
