"""The numerical methods that the engines and the analyses share.

| Subject | Files |
| --- | --- |
| steps of an ODE | `_stepping` (start here), `_solvers`, `_tsit5`, `_legendre` |
| what ends a step | `_clock`, `_events`, `_disturbance` |
| gradients through a loop | `_adjoint`, `_tape`; and through a search in Python, `_hosted` |
| roots and small matrices | `_newton`, `_zeros`, `_algebra`, `_eigenvalues` |
| a run, and how it ended | `_job`, `_status` |
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
