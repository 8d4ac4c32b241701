"""What suits a program to its device: hints to XLA, cheaper arithmetic, and threads.

`_device` says which device a program is written for. `_xla` has the compiler options, the tags
that make a loop one kernel, and the controls of `vmap`. `_small` decides where such a kernel is
safe. `_arithmetic` has approximations, each with its accuracy. `_threads` compiles and runs side by
side.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
