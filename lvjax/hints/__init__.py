"""Hints to XLA, and the threads that it runs on. None changes what is computed."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
