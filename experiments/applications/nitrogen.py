"""Nitrogen feeds a grass far more than a forb: first the grass invades, then the forb goes."""

import matplotlib.pyplot as plt
from _setup import Experiment, compare
from _thresholds import confirm

import lvjax as lv

experiment = Experiment(__doc__)
GRASS, FORB, G, F, ON_GRASS, ON_FORB = 30.0, 80.0, 4.0, 0.3, 0.7, 0.8


def heath(deposition: float) -> lv.Model:
    capacity = [GRASS + G * deposition, FORB + F * deposition]
    alpha = [[1, ON_GRASS], [ON_FORB, 1]]
    return lv.Competition([1, 0.6], capacity, alpha=alpha, species=["grass", "forb"])


found = lv.bifurcations(heath, 0, 30)
invades = (ON_GRASS * FORB - GRASS) / (G - ON_GRASS * F)
compare("The grass invades at", found.first(invader="grass"), invades)
compare(
    "The forb is lost at", found.first(invader="forb"), (FORB - ON_FORB * GRASS) / (ON_FORB * G - F)
)

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
confirm(heath, found, "nitrogen deposition", ax)
experiment.save(figure)
