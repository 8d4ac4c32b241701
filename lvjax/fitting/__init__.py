"""Estimating a model's parameters from counts, and how sure they are.

Start at `fit`, in `_fit.py`. It calls one folder after another: `_study`, `_problem`, `_estimate`,
`_uncertainty` and `_report`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
