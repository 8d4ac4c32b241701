"""Where along a parameter the outcome changes: continuation, and the bifurcations that it meets."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
