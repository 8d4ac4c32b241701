"""What the engines and the analyses share: steppers, linear algebra, jobs and their status."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
