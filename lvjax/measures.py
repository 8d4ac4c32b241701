"""Measures of assembled communities, and of fields.

`front_speed`, `morphology`, `overlap`, `relative_change` and `wavelength` take a `Field`, the
result of `spread`. The others are for `Residents`, such as the result of `assemble` or its
snapshots. Each allows any batch axes, and works under `jit`, unless it says otherwise. The number
of species is not here: it is `residents.richness`.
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
from .fields import front_speed, morphology, overlap, relative_change, wavelength

__all__ = [
    "Clusters",
    "Peak",
    "clusters",
    "exclusion_zones",
    "front_speed",
    "invasion_fitness",
    "morphology",
    "overlap",
    "relative_change",
    "spacings",
    "structure_function",
    "structure_peak",
    "wavelength",
]
