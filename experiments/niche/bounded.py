"""Clusters on a closed axis. At its ends rivals are on one side only, which seeds a pattern."""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
runs, time = (8, 2e4) if experiment.quick else (400, 1e5)
kernel = lv.kernels.Stretched(4, 0.1, self_limitation=1)
figure, panels = plt.subplots(2, 3, figsize=(15, 7), layout="constrained")

print("axis      richness  clusters  abundance within 0.02 of an end, over that elsewhere")
for boundary, (last, course, mean) in zip(("periodic", "closed"), panels, strict=True):
    model = lv.Niche(kernel, boundary=boundary)
    finals = lv.ensemble(model, runs=runs, time=time, snapshots=np.geomspace(1, time, 60))
    clusters = lv.measures.clusters(model, finals).number
    density, edges = np.histogram(finals.position, 50, (0, 1), weights=finals.abundance / runs)
    ends = density[[0, -1]].mean() / density[1:-1].mean()
    print(f"{boundary:10}{finals.richness.mean():8.1f}{clusters.mean():10.2f}{ends:10.2f}")

    lv.plots.community(finals[0], model, ax=last).set_title(f"{boundary}: {clusters[0]} clusters")
    lv.plots.history(finals[0], ax=course).set(xscale="log", title="the same run through time")
    mean.stairs(50 * density, edges, fill=True, color="#0072B2")
    mean.set(xlim=(0, 1), xlabel="niche position", ylabel="abundance for each unit of the axis")
    mean.set_title(f"the mean of {runs} runs")
experiment.save(figure)
