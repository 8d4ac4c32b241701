"""Figure 3 of the nonlocal study: the range of an extinct species shapes the survivor."""

from _nonlocal import Row, draw_rows
from _setup import Experiment

experiment = Experiment(__doc__)
rows = [
    Row("3a", (0.9, 1.1), (40.5, 70.5), 2),
    Row("3b", (0.9, 1.1), (40.5, 50.5), 2),
    Row("3a as stated", (0.9, 1.1), (40, 70), 2),
    Row("3b as stated", (0.9, 1.1), (40, 50), 2),
]
experiment.save(draw_rows(rows))
