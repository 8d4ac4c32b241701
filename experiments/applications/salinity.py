"""Two species along an estuary: one upstream, both in the middle, the other at the sea."""

import matplotlib.pyplot as plt
from _setup import Experiment, compare
from _thresholds import confirm

import lvjax as lv

experiment = Experiment(__doc__)
FRESH, FALL, MARINE, RISE, A12, A21 = 100.0, 2.5, 20.0, 2.0, 0.7, 0.6


def estuary(salinity: float) -> lv.Model:
    capacity = [FRESH - FALL * salinity, MARINE + RISE * salinity]
    return lv.Competition(1, capacity, alpha=[[1, A12], [A21, 1]], species=["fresh", "marine"])


found = lv.bifurcations(estuary, 0, 35)
enters = (A21 * FRESH - MARINE) / (RISE + A21 * FALL)
leaves = (FRESH - A12 * MARINE) / (FALL + A12 * RISE)
compare("The middle zone's ends", found.value, [enters, leaves])

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
confirm(estuary, found, "salinity", ax)
experiment.save(figure)
