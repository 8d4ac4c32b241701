"""Measures of assembled communities, and of fields.

`overlap`, `relative_change` and `wavelength` take a `Field`. The others take `Residents`, such as
the result of `assemble` or its snapshots. Each allows any batch axes, and works under `jit`.
Richness is `residents.richness`.
"""

from .assembly import (
    Clusters,
    Peak,
    clusters,
    exclusion_zones,
    invasion_fitness,
    spacings,
    structure_function,
    structure_peak,
)
from .fields import overlap, relative_change, wavelength

__all__ = [
    "Clusters",
    "Peak",
    "clusters",
    "exclusion_zones",
    "invasion_fitness",
    "overlap",
    "relative_change",
    "spacings",
    "structure_function",
    "structure_peak",
    "wavelength",
]
