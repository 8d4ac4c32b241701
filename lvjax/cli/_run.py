"""`lvjax run`: check everything, compute, then write and show."""

import contextlib
import importlib
import json
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..ensembles._executor import Local
from ..ensembles._runner import run_sweep
from ..results._pictures import check_picture, is_film, write_picture
from ..results._records import Cases, to_json
from ..results._saving import saving, write_result
from ..results._summary import summary
from ..scenarios._scenario import Scenario


def run(
    source: str,
    overrides: Sequence[str],
    *,
    out: Path | None,
    overwrite: bool,
    plot: Path | None,
    as_json: bool,
    scheduler: str | None,
    chunk: int | None,
    cache: Path | None,
) -> bool:
    """Whether every member finished."""
    scenario = Scenario(source, overrides)
    drawn_in_time = plot is not None and all(len(each) == 1 for each in scenario.cases.values())
    sweep = scenario.sweep(history=out is not None or drawn_in_time)
    if plot is not None:
        frames = len(sweep.batches[0].job.snapshots)
        check_picture(plot, moves=scenario.kind.field and sweep.size == 1 and frames > 1)
        # Matplotlib takes a second to load, which passes while XLA works.
        threading.Thread(target=importlib.import_module, args=["lvjax.plots"]).start()

    with contextlib.ExitStack() as opened:
        journal, origin = None, out and scenario.origin
        if out and origin:
            keeping = saving(out, origin, sweep.size, overwrite=overwrite, flag="--overwrite")
            journal = opened.enter_context(keeping)
        if scheduler is None:
            crew = Local(cache)
        else:
            from ..ensembles._cluster import connected

            crew = opened.enter_context(connected(scheduler))
        if journal and journal.saved:
            kept = min(journal.saved, sweep.size)
            print(f"Resuming: {kept:,} of {sweep.size:,} runs are done.", file=sys.stderr)
        result = run_sweep(sweep, crew, chunk=chunk, progress=True, record=journal)
        try:
            if out and origin and journal:
                write_result(out, origin, result, journal)
            opened.close()
            if plot is not None:
                _draw(plot, result, scenario.cases, sweep.batches[0].job.model)
        finally:
            # The files come first, in case the pipe closes; but a full disk costs no answer.
            if as_json:
                head = {"model": scenario.model, "seed": scenario.seed}
                print(json.dumps(head | to_json(result, scenario.cases), allow_nan=False))
            else:
                print("\n".join(summary(scenario.model, result, scenario.cases)))
    for path in filter(None, (out, plot)):
        print(f"Saved {path}", file=sys.stderr if as_json else sys.stdout)
    return bool(result.status.ok.all())


def _draw(path: Path, result: Any, cases: Cases, model: Any) -> None:
    from ..plots._overview import film, overview

    write_picture(path, film(result) if is_film(path) else overview(result, cases, model))
