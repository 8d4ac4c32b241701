"""What share of a weed must be removed, year on year, for an orchid to exclude it?"""

import matplotlib.pyplot as plt
from _setup import Experiment, compare
from _thresholds import confirm

import lvjax as lv

experiment = Experiment(__doc__)
WEED, ORCHID, GAIN, ON_WEED, ON_ORCHID = 100.0, 60.0, 0.5, 0.6, 0.9


def meadow(removed: float) -> lv.Model:
    capacity = [WEED * (1 - removed), ORCHID * (1 + GAIN * removed)]
    alpha = [[1, ON_WEED], [ON_ORCHID, 1]]
    return lv.Competition([1, 0.4], capacity, alpha=alpha, species=["weed", "orchid"])


found = lv.bifurcations(meadow, 0, 1)
exact = (WEED - ON_WEED * ORCHID) / (WEED + GAIN * ON_WEED * ORCHID)
compare("The share that ends the weed", found.first(invader="weed"), exact)

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
confirm(meadow, found, "share of the weed removed", ax)
experiment.save(figure)
