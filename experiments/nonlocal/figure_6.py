"""Figure 6 of the nonlocal study: predators and prey in steady patterns."""

from _nonlocal import Row, draw_rows
from _setup import Experiment

experiment = Experiment(__doc__)
rows = [
    Row("6a", "comb1", (40, 60), 2),
    Row("6b", "comb2", (50, 60), 2),
    Row("6c", "comb2", (120, 60), 3),
]
experiment.save(draw_rows(rows))
