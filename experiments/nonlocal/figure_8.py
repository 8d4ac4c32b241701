"""Figure 8 of the nonlocal study: a pattern rests, though the local model cycles."""

from _nonlocal import Row, draw_rows
from _setup import Experiment

experiment = Experiment(__doc__)
rows = [
    Row("8", "cycle", (80, 60), 1, 1e4),
    Row("8", "cycle", (80, 60), 2, 1e4),
    Row("short", "cycle", (5, 20), 1),
    Row("shorter", "cycle", (10, 5), 1, 5000),
]
experiment.save(draw_rows(rows, in_time=True))
