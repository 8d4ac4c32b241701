"""The verbs `ensemble` and `sweep`: from Python's arguments to many runs of any kind.

`_ensemble.py` turns the arguments into the members of a sweep, which `lvjax.ensembles` runs.
`_sweep.py` adds labels and a file, and `_fingerprint.py` tells whether a file is of the same sweep.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
