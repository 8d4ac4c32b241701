"""Running many jobs: chunks, on threads, devices or Dask workers. It knows no kind of run."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
