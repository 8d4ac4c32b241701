"""With a constant kernel the total is logistic, and the least crowded species excludes the rest."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
time = 1e5
times = np.geomspace(1e-3, time, 300)
key, closed = jax.random.key(0), lv.Immigration(rate=0)
figure, panels = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")

for threshold, colour in ((1, "#0072B2"), (0, "#D55E00")):
    model = lv.Niche(lv.kernels.Constant(), 0.1, spread=0.05, extinction_threshold=threshold)
    founders, _ = lv.colonists(model, key, time=time)
    run = lv.assemble(model, key, time=time, immigration=closed, snapshots=times)
    abundance, strength = run.snapshots.abundance, run.snapshots.strength
    total = abundance.sum(axis=1)
    mean_strength = (abundance * strength).sum(axis=1) / total
    curves = total * mean_strength, mean_strength, (abundance > 1e-6 * total[:, None]).sum(axis=1)
    for ax, curve in zip(panels, curves, strict=True):
        ax.semilogx(times, curve, color=colour, label=f"threshold {threshold}")
    winner = run.strength[run.abundance.argmax()]
    print(
        f"threshold {threshold}: the winner has a = {winner:.5f}, "
        f"number {(founders.strength < winner).sum() + 1} from the lowest of 200; "
        f"the total times ⟨a⟩ is {curves[0][-1]:.4f}"
    )

panels[0].set(xlabel="time", ylabel="total abundance × ⟨a⟩", yscale="log")
panels[1].axhline(founders.strength.min(), color="0.4", linestyle=":", label="lowest a of all")
panels[1].set(xlabel="time", ylabel="⟨a⟩, weighted by abundance")
panels[1].legend(frameon=False)
panels[2].set(xlabel="time", ylabel="species above a millionth of the total", yscale="log")
experiment.save(figure)
