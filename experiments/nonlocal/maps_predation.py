"""Outcomes over both ranges, for the three settings of predators and prey."""

import matplotlib.pyplot as plt
import numpy as np
from _nonlocal import PREDATION, draw_map, report_region
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
figure, panels = plt.subplots(3, figsize=(8, 16), layout="constrained")
for ax, setting in zip(panels[: 1 if experiment.quick else 3], PREDATION, strict=False):
    runs, p, q = draw_map(ax, setting, 2, quick=experiment.quick)
    shorter = runs[(p < q) & (runs.peaks > 0).all(axis=-1)]
    shared = lv.measures.overlap(shorter)[:, 0, 1] > 0.8
    fewer = shorter.mean[:, 0] < shorter.mean[:, 1]
    print(
        f"  of {len(fewer)} patterns with ω_p < ω_q, {shared.sum()} overlap by over 0.8, "
        f"and {fewer.sum()} have less prey than predator"
    )
    apart = np.abs(p - q)[runs.pattern == "oscillating"]
    print(f"  of {len(apart)} that oscillate, {(apart <= 20).sum()} have ranges within 20")
    if experiment.quick:
        continue
    uniform = {
        "comb1": (p <= 10) & (q < p / 2 + 5),
        "comb2": ((p <= 10) & (q <= p / 2 + 5)) | ((p == q) & (p >= 10) & (p <= 50)),
        "cycle": (p <= 15) & (q <= 5),
    }[setting]
    report_region(setting, p[uniform], q[uniform])
    if setting == "cycle":
        steady = (p <= 5) & (q >= 10)
        report_region(setting, p[steady], q[steady], starts=(1, 2))
experiment.save(figure)
