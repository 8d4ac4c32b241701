"""Communities built by immigration along a niche axis: `assemble` and its measures."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
