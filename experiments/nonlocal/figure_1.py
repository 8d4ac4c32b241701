"""Figure 1 of the nonlocal study: coexisting competitors in patterns."""

from _nonlocal import Row, draw_rows
from _setup import Experiment

experiment = Experiment(__doc__)
rows = [
    Row("1a", (0.5, 0.6), (100, 0), 3),
    Row("1b", (0.6, 0.9), (50, 25), 2),
    Row("1c", (0.1, 0.9), (80, 150), 1),
    Row("1d", (0.1, 0.9), (80, 200), 1),
    Row("1d, later", (0.1, 0.9), (80, 200), 1, 5000),
    Row("short ranges", (0.1, 0.9), (5, 25), 1),
]
experiment.save(draw_rows(rows))
