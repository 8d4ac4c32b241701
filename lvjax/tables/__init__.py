"""From a user's file to labelled numbers. Nothing here loads JAX."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
