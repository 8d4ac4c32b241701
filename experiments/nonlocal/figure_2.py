"""Figure 2 of the nonlocal study: under founder control, the ranges decide who wins."""

from _nonlocal import Row, draw_rows
from _setup import Experiment

experiment = Experiment(__doc__)
rows = [
    Row("2a", (1.5, 2), (20, 15), 3),
    Row("2b", (1.5, 2), (20, 25), 3),
    Row("2c", (1.5, 2), (20, 30), 3),
    Row("equal competitors", (1.1, 1.1), (25, 35), 1),
]
experiment.save(draw_rows(rows))
