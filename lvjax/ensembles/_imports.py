"""Importing a user's own modules afresh on a Dask worker.

Their constants have the precision that JAX had when they were imported. Dask imports an uploaded
file at once, before any sweep has told the worker its settings.
"""

import io
import os
import pickle
import site
import sys
import sysconfig
from typing import Any

import equinox as eqx

# These may be installed from a folder of source, like a module of the user's, but must stay loaded.
_NEVER_FORGOTTEN = {
    *("__main__", "__mp_main__", "lvjax", "dask", "distributed"),
    *("jax", "diffrax", "equinox", "lineax", "optimistix"),
}
# The packages from which an equinox module has been unpickled.
_packages_with_models: set[str] = set()


class _Unpickler(pickle.Unpickler):
    """An unpickler that notes which packages its models come from."""

    def find_class(self, module: str, name: str) -> Any:
        loaded = super().find_class(module, name)
        if isinstance(loaded, type) and issubclass(loaded, eqx.Module):
            _packages_with_models.add(module.partition(".")[0])
        return loaded


def unpickle_job(content: bytes) -> Any:
    """Unpickle the caller's job, which imports what it needs."""
    return _Unpickler(io.BytesIO(content)).load()


def forget_own_modules() -> None:
    """Unload the user's modules, so that the next model imports afresh those that it needs.

    An installed package counts as the user's own only if a model has come from it.
    """
    folders = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()
    installed = tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)
    for name, module in list(sys.modules.items()):
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        package = name.partition(".")[0]
        if file.endswith(".py") and package not in _NEVER_FORGOTTEN:
            has_models = package in _packages_with_models
            if has_models or not os.path.realpath(file).startswith(installed):
                del sys.modules[name]
