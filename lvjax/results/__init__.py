"""Results out: JSON, netCDF, CSV, summaries and pictures. It knows no kind of run.

A `result` here is that of a whole sweep: a pytree whose arrays begin with an axis for each swept
KEY, and then one for the runs. A **member** is one run at one combination of swept values. Large
results are written a **slab** at a time, which is a block of an array that fits in memory. The
result's `Kind` says what goes in each format. Start at `_saving`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
