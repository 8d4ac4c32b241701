"""`lvjax run`: check everything, compute, then write and show."""

import contextlib
import importlib
import json
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from ..ensembles import Threads, run_sweep
from ..results import check_picture, saving, summary, to_json, write_overview, write_result
from ..scenarios import Scenario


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
        check_picture(plot, moves=sweep.size == 1 and scenario.kind.moves(sweep.batches[0].job))
        # Matplotlib takes a second to load, which passes while XLA works.
        threading.Thread(target=importlib.import_module, args=["lvjax.plots"]).start()

    with contextlib.ExitStack() as opened:
        journal, origin = None, out and scenario.origin
        if out and origin:
            keeping = saving(out, origin, sweep.size, overwrite=overwrite, flag="--overwrite")
            journal = opened.enter_context(keeping)
        if scheduler is None:
            executor = Threads(cache)
        else:
            from ..ensembles import connected

            executor = opened.enter_context(connected(scheduler))
        if journal and journal.saved:
            kept = min(journal.saved, sweep.size)
            print(f"Resuming: {kept:,} of {sweep.size:,} runs are done.", file=sys.stderr)
        result = run_sweep(sweep, executor, chunk=chunk, progress=True, record=journal)
        try:
            if out and origin and journal:
                write_result(out, origin, result, journal)
            opened.close()
            if plot is not None:
                job = sweep.batches[0].job
                # The capacities of a random model are not those of any one run.
                model = None if getattr(job, "laws", None) else job.model
                write_overview(plot, scenario.kind, result, scenario.cases, model)
        finally:
            # The files come first, in case the pipe closes; but a full disk costs no answer.
            if as_json:
                head = {"model": scenario.model, "seed": scenario.seed}
                print(
                    json.dumps(
                        head | to_json(scenario.kind, result, scenario.cases), allow_nan=False
                    )
                )
            else:
                print("\n".join(summary(scenario.model, scenario.kind, result, scenario.cases)))
    for path in filter(None, (out, plot)):
        print(f"Saved {path}", file=sys.stderr if as_json else sys.stdout)
    return bool(result.status.ok.all())
