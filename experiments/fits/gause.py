"""Gause's two Paramecium species (Science, 1934): three reasonable fits, and three verdicts.

The table is that of the R package gauseR (Mühlbauer, Schulze, Harpole and Clark, 2020), as CSV.
"""

import matplotlib.pyplot as plt
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__, data="gause_1934_science_f02_03.csv")
names = {"Volume_Species1": "caudatum", "Volume_Species2": "aurelia"}
table = lv.read_table(experiment.data).rename(columns=names)
designs = {
    "the mixture": {"where": {"Treatment": "Mixture"}},
    "the mixture, lognormal": {"where": {"Treatment": "Mixture"}, "error": "lognormal"},
    "with the monocultures": {"series": "Treatment"},
}

figure, axes = plt.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
for ax, (title, design) in zip(axes, designs.items(), strict=True):
    found = lv.fit(lv.Competition, table, resamples=40 if experiment.quick else 1000, **design)
    print(f"{title}\n{found}\n")
    verdict = max(found.regimes, key=found.regimes.get)
    lv.plots.fit(found, ax=ax)
    ax.set_title(f"{title}: {verdict} in {found.regimes[verdict]:.0%}", fontsize="medium")
experiment.save(figure)
