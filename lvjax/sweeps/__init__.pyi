from ._ensemble import ensemble as ensemble
from ._sweep import sweep as sweep
