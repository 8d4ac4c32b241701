"""Gut microbes of nine mice after clindamycin: the workbook of Stein et al. (2013).

First their coefficients, from their own rates. Then a fit to the counts alone, tested on mice that
it did not see.
"""

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__, data="Dataset_S1.xlsx")
counts, rates = (lv.read_table(experiment.data, sheet=name, transpose=True) for name in "YF")
taxa, dose = list(rates.columns[2:]), "Clindamycin signal"

theirs = lv.ridge(counts[taxa], rates[taxa], dose=counts[dose], penalties=[2.25, 9, 0.25])
print("Growth rates, with the published penalties:")
for taxon, growth in zip(taxa, theirs.growth, strict=True):
    print(f"  {growth:.5f}  {taxon}")
options = {"species": taxa, "series": "ID", "dose": dose, "method": "regression"}
found = lv.fit(lv.Community, counts, resamples=10 if experiment.quick else 1000, **options)
print(found)

figure, (left, middle, right) = plt.subplots(
    1, 3, figsize=(17, 5), width_ratios=[1, 1, 1.3], layout="constrained"
)
left.axline((0, 0), slope=1, color="0.8")
left.plot(np.ravel(theirs.interactions), found.parameters["interactions"].ravel(), "o", alpha=0.6)
left.set(title="interactions", xlabel="from their rates and penalties", ylabel="from counts alone")
test, places = found.held_out, np.arange(2)
middle.bar(places - 0.2, [test.error, test.step_error], 0.4, label="model")
middle.bar(places + 0.2, [test.no_change_error, test.no_change_step_error], 0.4, label="no change")
middle.set_xticks(places, ["from the first counts", "from the previous counts"])
middle.set(title="forecasts of held-out mice", ylabel="root mean square error in log abundance")
middle.legend(frameon=False)
lv.plots.fit(found, series="3", ax=right).set_title("mouse 3")
experiment.save(figure)
