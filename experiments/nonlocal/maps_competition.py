"""Outcomes over both ranges, for competitors that without space coexist, exclude, or race."""

import matplotlib.pyplot as plt
from _nonlocal import draw_map, report_region
from _setup import Experiment

experiment = Experiment(__doc__)
# The largest ranges at which the study finds a uniform outcome.
uniform = {(0.1, 0.9): (5, 25), (0.9, 1.1): (5, 200), (1.5, 2): (5, 5)}
figure, panels = plt.subplots(3, figsize=(8, 16), layout="constrained")
for ax, setting in zip(panels[: 1 if experiment.quick else 3], uniform, strict=False):
    runs, u, v = draw_map(ax, setting, 2, quick=experiment.quick)
    both, oscillating = runs.survives.all(axis=-1), runs.pattern == "oscillating"
    print(f"  oscillating with one survivor: {(oscillating & ~both).sum()}")
    if not experiment.quick:
        claimed = (u <= uniform[setting][0]) & (v <= uniform[setting][1])
        report_region(setting, u[claimed], v[claimed])
experiment.save(figure)
