"""Evolutionary branching: a lineage climbs a peak of width W, and splits under a narrower kernel.

With growth exp(−((x − ½) / W)²) and a Gaussian kernel of range R, traits spread to a variance of
(W² − R²) / 2 for R < W, and otherwise gather at ½.
"""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
width, runs, time = 0.2, 1 if experiment.quick else 8, 1e5
ranges = [0.08, 0.14, 0.26] if experiment.quick else [0.08, 0.11, 0.14, 0.17, 0.2, 0.23, 0.26]
model = lv.Niche(
    lv.kernels.Gaussian(), 0.01, growth=f"exp(-((x - 0.5) / {width})^2)", boundary="closed"
)
finals = lv.ensemble(
    model,
    over={"range": ranges},
    runs=runs,
    time=time,
    founders=lv.Founders([0.2], [10]),
    immigration=lv.Immigration(0.04, size=1.2, until=time, mutation=0.006),
    snapshots=200,
)
variance = np.average((finals.position - 0.5) ** 2, axis=-1, weights=finals.abundance)
theory = np.maximum(width**2 - np.square(ranges), 0) / 2

print("R      variance about ½ (s.d.)   theory")
for reach, found, expected in zip(ranges, variance, theory, strict=True):
    print(f"{reach:<7g}{found.mean():.5f} ({found.std():.5f}){expected:16.5f}")

figure, panels = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
for ax, reach in zip(panels.flat, (0.08, 0.14, 0.26), strict=False):
    lv.plots.history(finals[ranges.index(reach), 0], ax=ax).set_title(f"R = {reach}, W = {width}")
fine = np.linspace(ranges[0], ranges[-1], 200)
panels[1, 1].plot(fine, np.maximum(width**2 - fine**2, 0) / 2, color="#D55E00", label="theory")
panels[1, 1].plot(ranges, variance.mean(axis=1), "o", color="#0072B2", label="simulated")
panels[1, 1].set(xlabel="range R", ylabel="variance of the trait")
panels[1, 1].legend(frameon=False)
experiment.save(figure)
