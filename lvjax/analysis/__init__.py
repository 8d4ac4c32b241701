"""What a model or a result says: measures and estimates."""

from . import estimates as estimates
from . import measures as measures
