"""More outcomes over both ranges, where each competitor harms the other more than itself."""

import matplotlib.pyplot as plt
import numpy as np
from _nonlocal import draw_map
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
cases = [((1.5, 2), 3), ((1.5, 2), 1), ((1.1, 1.1), 2), ((1.12, 1.08), 2)]
figure, panels = plt.subplots(2, 2, figsize=(15, 11), layout="constrained")
for ax, (setting, start) in zip(
    panels.flat, cases[:1] if experiment.quick else cases, strict=False
):
    runs = draw_map(ax, setting, start, quick=experiment.quick)[0]
    both, oscillating = runs.survives.all(axis=-1), runs.pattern == "oscillating"
    print(f"  oscillating with one survivor: {(oscillating & ~both).sum()}")
    if both.any():
        overlap = lv.measures.overlap(runs)[both][:, 0, 1]
        print(f"  overlap: median {np.median(overlap):.2g}; under 0.1 in {(overlap < 0.1).sum()}")
experiment.save(figure)
