"""Lotka–Volterra competition on JAX: who coexists, where, and when that changes."""

import lazy_loader

# The public names are listed in __init__.pyi. They load on first use, so that the command line
# can print its help without waiting for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.2.0"
