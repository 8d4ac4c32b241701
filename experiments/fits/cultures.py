"""Gut bacteria in many short cultures: forecasts of cultures that the whole fit never saw.

It takes the table of Sulaiman et al. (2024), or that of Baranwal et al. (2022). Every fifth culture
is left out in turn, even from the choice of the penalty, and is then simulated from its inoculum.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__, data="DSM_processed_mono.csv")
table = lv.read_table(experiment.data)
label, columns = table.columns[0], list(table.columns[2:])
species = [name for name in columns if name.endswith("_OD")] or columns
fold, pairs = pd.factorize(table[label])[0] % 5, []

for left_out in range(1 if experiment.quick else 5):
    with warnings.catch_warnings(action="ignore"):
        found = lv.fit(
            lv.Community, table[fold != left_out], series=label, species=species, resamples=0
        )
    print(
        f"fold {left_out + 1}: {found.method}, at a shrinkage of {found.shrinkage:.2g}", flush=True
    )
    for _, culture in table[fold == left_out].groupby(label):
        time, counts = culture["Time"].to_numpy(), culture[species].to_numpy()
        run = lv.simulate(found.model, counts[0], time=time[-1], snapshots=time)
        inoculated = counts[0] > 0
        pairs += zip(
            counts[1:, inoculated].ravel(),
            np.asarray(run.abundance)[1:, inoculated].ravel(),
            strict=True,
        )

observed, forecast = np.transpose(pairs)
r = np.corrcoef(observed, forecast)[0, 1]
print(f"Pearson's r on {len(observed):,} counts left out: {r:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
left.axline((0, 0), slope=1, color="0.7")
left.plot(observed, forecast, "o", markersize=3, alpha=0.5)
left.set(xlabel="observed", ylabel="forecast", title=f"cultures left out: r = {r:.3f}")
lv.plots.interactions(found, ax=right)
experiment.save(figure)
