"""JAX's cache of compiled programs, on disk."""

import functools
import os
import urllib.parse
from pathlib import Path
from typing import Any

import jax
import platformdirs


def keep_compiled() -> Path | None:
    """Keep what JAX compiles for later processes. Return the folder, if there is a local one."""
    address = os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir("lvjax")
    if address.startswith("file://"):
        from urllib.request import url2pathname

        address = url2pathname(urllib.parse.urlsplit(address).path)
    elif "://" in address:
        return None  # JAX has read it from the environment, and knows what to do with it
    folder = Path(os.path.expanduser(address))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None  # every process then compiles afresh
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _drop_damaged_entries()
    return folder


@functools.cache
def _drop_damaged_entries() -> None:
    """JAX writes an entry in place and never replaces it, so one cut short would warn for ever.

    Once it is gone, JAX compiles and stores it anew. Where this cannot be arranged, JAX warns.
    """
    try:
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    def read_or_drop(cache_key: str, *args: Any, **options: Any) -> Any:
        try:
            return read(cache_key, *args, **options)
        except Exception as error:  # each decompressor has errors of its own
            try:
                Path(jax.config.values["jax_compilation_cache_dir"], f"{cache_key}-cache").unlink()
            except OSError:
                raise error from None
            return None, None

    compilation_cache.get_executable_and_time = read_or_drop
