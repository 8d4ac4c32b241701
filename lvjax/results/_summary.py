"""A sweep's results in a few readable lines."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import printable
from .._text import with_count
from ..ensembles import Cases
from ..kinds import Kind


def summary(model: str, kind: Kind, result: Any, cases: Cases) -> Iterator[str]:
    """Who survives."""
    ok, times = result.status.ok, result.status.time
    ends = np.unique(times[ok])
    yield f"{model}: {with_count(ok.size, 'run')}" + (
        f" to t = {ends[0]:g}" if len(ends) == 1 else ""
    )
    if ok.any():
        yield from map(printable, kind.summary(result, cases))
    if not ok.all():
        yield f"{with_count(int((~ok).sum()), 'run')} failed, and no figure here counts them:"
        failed, messages = np.flatnonzero(~ok), np.ravel(result.status.message)
        yield from (printable(f"  run {run}: {messages[run]}") for run in failed[:5])
        if len(failed) > 5:
            yield f"  and {len(failed) - 5} more: see --json"
