"""The kinds of run, each in one module behind `Kind`: well mixed, niche and field."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
