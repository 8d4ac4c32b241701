"""The verb `setup`."""

import atexit
import gc

import jax

from .compiling import code_version, keep_compiled
from .hints import tune_for


def setup(*, tuned_for: str | None = None) -> None:
    """Do what the command line does: turn on 64-bit floats, and keep compiled code on disk.

    Call it once, before you make a model. A later process then starts in a fraction of the time,
    with any numbers. The code is kept in your cache folder, or in `JAX_COMPILATION_CACHE_DIR`.
    """
    tune_for(tuned_for)
    jax.config.update("jax_enable_x64", True)
    keep_compiled()
    code_version()  # of the source as it is now, in case it is edited while this process lives
    # Otherwise Python spends its last tenths of a second on collecting what JAX has traced.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
