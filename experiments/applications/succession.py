"""Pioneers need light, and the canopy takes it. Disturbance, at the right interval, keeps both."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optimistix
from _setup import Experiment, compare
from _thresholds import BLUE, GREEN, ORANGE, confirm

import lvjax as lv

experiment = Experiment(__doc__)
OPEN, CLIMAX, A12, A21 = 150.0, 80.0, 0.7, 0.7
SHADE, RESPONSE, SURVIVORS = np.array([0.008, 0.02]), 0.1, 0.1


def forest(light: float) -> lv.Model:
    alpha, names = [[1, A12], [A21, 1]], ["pioneer", "climax"]
    return lv.Competition([1, 0.3], [OPEN * light, CLIMAX], alpha=alpha, species=names)


class Succession(lv.Model):
    """The forest, with light as a third state: dL/dt = ε (exp(−c·n) − L)."""

    species = ("pioneer", "climax", "light")

    def f(self, t: float, n: jax.Array) -> jax.Array:
        trees, light = n[:2], n[2]
        return jnp.append(
            forest(light).f(t, trees), RESPONSE * (jnp.exp(-SHADE @ trees) / light - 1)
        )


def disturbed(start: list[float], interval: float, cycles: int, points: int = 1) -> lv.Trajectory:
    """At each interval most trees are cut, and the light is full again."""
    times = interval * np.arange(1, cycles + 1)
    cut = lv.Disturbance(times, factor=[SURVIVORS, SURVIVORS, 0], addition=[0, 0, 1])
    options = {
        "snapshots": interval * (np.arange(cycles * points + 1) / points),
        "disturbances": cut,
    }
    return lv.simulate(Succession(), start, time=times[-1], adjoint="forward", **options)


def invasion(interval: float, invader: int) -> jax.Array:
    """The growth rate of a very rare invader, averaged over the resident's cycle."""
    start = jnp.array([10.0, 10, 1]).at[invader].set(1e-150)
    logs = disturbed(start, interval, 12).log_abundance[:, invader]
    return (logs[-1] - logs[-2]) / interval


figure, axes = plt.subplots(2, 2, figsize=(13, 8.5), layout="constrained")
found = lv.bifurcations(forest, 0, 1)
compare("Thresholds in light", found.value, [A12 * CLIMAX / OPEN, CLIMAX / (A21 * OPEN)])
confirm(forest, found, "light", axes[0, 0])

run = lv.simulate(Succession(), [1, 1, 1], time=100, snapshots=1001)
pioneer, climax, light = np.asarray(run.abundance).T
dark, gone = run.time[light < found.value[0]][0], run.time[pioneer > 1][-1]
print(f"Light passes the pioneer's threshold at t = {dark:.1f}, but it lasts until {gone:.1f}")
assert gone > dark + 1
for values, colour, name in (
    (pioneer, BLUE, "pioneer"),
    (climax, ORANGE, "climax"),
    (100 * light, GREEN, "light, %"),
):
    axes[0, 1].plot(run.time, values, color=colour, label=name)
axes[0, 1].axvline(dark, color="0.5", linestyle=":", label="pioneer's threshold")
axes[0, 1].set(xlabel="time", ylabel="abundance")
axes[0, 1].legend(frameon=False)

# In the interval there is no closed form. Newton's method takes its slope through the solver.
intervals, thresholds = np.geomspace(4, 100, 30), []
newton = optimistix.Newton(rtol=1e-7, atol=1e-7)
for invader, name, colour in ((1, "climax", ORANGE), (0, "pioneer", BLUE)):
    rates = jax.vmap(invasion, (0, None))(intervals, invader)
    guess = jnp.asarray(intervals[np.flatnonzero(np.diff(np.sign(rates)))[-1]])
    thresholds.append(
        float(optimistix.root_find(invasion, newton, guess, jnp.asarray(invader)).value)
    )
    sides = [disturbed([10, 10, 1], thresholds[-1] * x, 300).final[invader] for x in (0.95, 1.05)]
    print(
        f"The {name}'s threshold is T = {thresholds[-1]:.6g}. 5 % either side it ends at", end=" "
    )
    print(f"{sides[0]:.3g} and {sides[1]:.3g}")
    assert sides[1 - invader] < 1e-6 < 0.01 < sides[invader]
    axes[1, 0].plot(intervals, rates, color=colour, label=name)
    axes[1, 0].plot(thresholds[-1], 0, "o", color="black", markerfacecolor="white")
axes[1, 0].axhline(0, color="0.6", linewidth=0.8, zorder=0)
axes[1, 0].set(xscale="log", xlabel="interval between disturbances", ylabel="mean invasion rate")
axes[1, 0].legend(frameon=False)

run = disturbed([10, 10, 1], np.mean(thresholds), 6, points=200)
axes[1, 1].set_prop_cycle(color=[BLUE, ORANGE, GREEN])
axes[1, 1].plot(run.time, run.abundance * np.array([1, 1, 100]))
axes[1, 1].set(xlabel="time", ylabel="abundance")
axes[1, 1].set_title(
    "Between the two thresholds, both persist (colours as above)", fontsize="medium"
)
experiment.save(figure)
