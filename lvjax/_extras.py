"""Libraries that only some users install."""

import contextlib
import sys
from collections.abc import Iterator

from ._errors import InputError


@contextlib.contextmanager
def requires_extra(extra: str, what: str) -> Iterator[None]:
    """Wrap the import of an optional library. If it is missing, say which extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{what} needs {error.name}, which comes with the extra {extra!r}. "
            f'Add it with: {sys.executable} -m pip install "lvjax[{extra}]"'
        ) from None
