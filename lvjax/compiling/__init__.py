"""All that leans on the internals of JAX and XLA: traced programs, and hints to the compiler."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
