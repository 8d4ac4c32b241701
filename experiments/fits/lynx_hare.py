"""Lynx and hare pelts of the Hudson's Bay Company, 1900 to 1920, as predator and prey.

The table has the columns Year, Lynx and Hare, in thousands, as tabulated by Howard (2009).
"""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__, data="hudson-bay-lynx-hare.csv")
table = lv.read_table(experiment.data)
found = lv.fit(
    lv.PredatorPrey, table, error="lognormal", resamples=40 if experiment.quick else 1000
)
print(found)
periods = 2 * np.pi / np.sqrt(found.samples["prey_growth"] * found.samples["mortality"])
print("Small cycles last {:.2f} to {:.2f} years.".format(*np.quantile(periods, [0.025, 0.975])))

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
lv.plots.fit(found, ax=left)
right.plot(table["Hare"], table["Lynx"], "o:", color="0.5", label="pelts")
right.plot(*found.predict(np.linspace(1900, 1911, 200)).T, label="fitted orbit")
right.set(xlabel="hare, in thousands", ylabel="lynx, in thousands")
right.legend(frameon=False)
experiment.save(figure)
