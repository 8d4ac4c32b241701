"""What a model or a result says: equilibria, thresholds, cycles, measures and estimates."""

from . import estimates as estimates
from . import games as games
from . import measures as measures
