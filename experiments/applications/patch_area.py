"""The smallest reserve that keeps a specialist, which suffers more in a small patch."""

import matplotlib.pyplot as plt
from _setup import Experiment, compare
from _thresholds import confirm

import lvjax as lv

experiment = Experiment(__doc__)
K1, K2, FAR, EDGE = 100.0, 80.0, 0.5, 6.0


def reserve(area: float) -> lv.Model:
    alpha = [[1, 0.3], [FAR + EDGE / area, 1]]
    return lv.Competition([1, 0.8], [K1, K2], alpha=alpha, species=["generalist", "specialist"])


found = lv.bifurcations(reserve, 3, 100)
compare("The smallest reserve", found.value, EDGE / (K2 / K1 - FAR))

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
confirm(reserve, found, "area", ax)
experiment.save(figure)
