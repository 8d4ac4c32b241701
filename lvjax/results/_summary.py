"""A sweep's results in a few readable lines."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import PyTree

from .._errors import printable
from .._text import with_count
from ..ensembles import Cases
from ..kinds import Kind

_MAX_LISTED_FAILURES = 5


def summary(model: str, kind: Kind, result: PyTree, cases: Cases) -> Iterator[str]:
    """Yield lines that say how many runs there were, who survives in them, and which failed."""
    ok = result.status.ok
    end_times = np.unique(result.status.time[ok])
    until = f" to t = {end_times[0]:g}" if len(end_times) == 1 else ""
    yield f"{model}: {with_count(ok.size, 'run')}{until}"
    if ok.any():
        yield from map(printable, kind.summary(result, cases))
    if not ok.all():
        failed = np.flatnonzero(~ok)
        yield f"{with_count(len(failed), 'run')} failed, and no figure here counts them:"
        messages = np.ravel(result.status.message)
        for run in failed[:_MAX_LISTED_FAILURES]:
            yield printable(f"  run {run}: {messages[run]}")
        if len(failed) > _MAX_LISTED_FAILURES:
            yield f"  and {len(failed) - _MAX_LISTED_FAILURES} more: see --json"
