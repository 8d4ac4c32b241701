"""The kind of device that JAX computes on, and the kind that lvjax writes its programs for.

They are the same unless `setup` was told otherwise, so that any machine can test every path.
"""

import jax

DEVICES = ("cpu", "gpu", "tpu")
_chosen: str | None = None


def on_cpu() -> bool:
    """Whether JAX computes on a CPU. That decides how a program is compiled, stored and run."""
    return jax.default_backend() == "cpu"


def tuned_for() -> str:
    """Return the kind of device that programs are written for, which decides their sizes."""
    return _chosen or jax.default_backend()


def tuned_for_cpu() -> bool:
    """Whether programs are written for a CPU."""
    return tuned_for() == "cpu"


def tune_for(device: str | None) -> None:
    """Write programs for one of `DEVICES` from now on; with None, for the device at hand."""
    global _chosen
    if device != _chosen:
        _chosen = device
        jax.clear_caches()
