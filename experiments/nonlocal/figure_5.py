"""Figure 5 of the nonlocal study: competitors oscillate at their islands' borders."""

from _nonlocal import Row, draw_rows
from _setup import Experiment

experiment = Experiment(__doc__)
rows = [
    Row("5", (1.12, 1.08), (10.5, 15.5), 2),
    Row("as stated", (1.12, 1.08), (10, 15), 2, 3e4),
]
experiment.save(draw_rows(rows, in_time=True))
