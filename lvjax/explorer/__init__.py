"""The phase plane of two species, in a browser. Every number on the page comes from Python."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
