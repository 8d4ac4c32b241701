"""The verb `setup`."""

import atexit
import gc
import importlib.util

import jax

from ._errors import unknown_name_error
from .compiling import code_version, keep_compiled
from .hints import DEVICES, tune_for


def setup(*, tuned_for: str | None = None) -> None:
    """Turn on 64-bit floats, and keep compiled code on disk, as the command line does.

    Call it once, before you make a model. Without it JAX computes with 32-bit floats, and every
    process compiles afresh. With it, a later process starts in a fraction of the time, whatever
    its numbers. The code is kept in your cache folder, or in `JAX_COMPILATION_CACHE_DIR`.
    A TPU has no 64-bit floats of its own, so there the precision is left as it is.

    Args:
        tuned_for: `"cpu"`, `"gpu"` or `"tpu"`, to run the programs that lvjax writes for that kind
            of device, whatever the hardware. By default, those for the device that JAX uses.

    Examples:
        >>> import jax.numpy as jnp
        >>> import lvjax as lv
        >>> lv.setup()
        >>> print(jnp.ones(2).dtype)
        float64
    """
    if tuned_for is not None and not (isinstance(tuned_for, str) and tuned_for in DEVICES):
        raise unknown_name_error("tuned_for", tuned_for, DEVICES)
    tune_for(tuned_for)
    for_tpu = tuned_for == "tpu" if tuned_for else _on_tpu()
    if not for_tpu:
        jax.config.update("jax_enable_x64", True)
    keep_compiled()
    code_version()  # cached now, in case the source is edited while this process lives
    # Otherwise Python spends its last tenths of a second on collecting what JAX has traced.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)


def _on_tpu() -> bool:
    """Whether JAX computes on a TPU.

    JAX is asked only if libtpu is installed. Asking starts its devices, whose number the user may
    yet want to set.
    """
    return importlib.util.find_spec("libtpu") is not None and jax.default_backend() == "tpu"
