"""Figure 7 of the nonlocal study: a pattern oscillates, though the local model rests."""

from _nonlocal import Row, draw_rows
from _setup import Experiment

experiment = Experiment(__doc__)
rows = [
    Row("7", "comb1", (90, 85), 2),
    Row("as stated", "comb1", (100, 95), 2),
    Row("beside it", "comb1", (100, 100), 2),
    Row("beside it", "comb1", (80, 80), 2),
]
experiment.save(draw_rows(rows, in_time=True))
