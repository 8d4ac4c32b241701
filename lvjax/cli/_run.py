"""`lvjax run`: check everything, compute, then write and show."""

import contextlib
import json
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from .. import ensembles, plots
from ..results import (
    check_picture,
    finished_result,
    saving,
    summary,
    to_json,
    write_overview,
    write_result,
)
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
) -> bool:
    """Run a scenario, save and print its result, and return whether every member finished.

    `source` names the scenario, and `overrides` are the values of `--set`. The other arguments are
    the flags of the same names. With `out`, a journal keeps the finished runs, so that a sweep that
    was cut off resumes.
    """
    scenario = Scenario(source, overrides)
    plots_one_case = plot is not None and all(len(each) == 1 for each in scenario.cases.values())
    # Only a file, or the figure of a single case, shows the runs through time.
    sweep = scenario.sweep(history=out is not None or plots_one_case)
    if plot is not None:
        check_picture(
            plot, moves=sweep.size == 1 and scenario.kind.can_animate(sweep.batches[0].job)
        )
        # Matplotlib takes a second to load, which passes while XLA works.
        threading.Thread(target=getattr, args=[plots, "overview"]).start()

    with contextlib.ExitStack() as resources:
        journal = None
        origin = scenario.origin if out else None
        result = finished_result(out, origin, sweep) if out and origin and not overwrite else None
        if result is not None:
            print(
                f"{out} holds this result already. --overwrite computes it again.", file=sys.stderr
            )
            result._warn()
        else:
            if out and origin:
                journal = resources.enter_context(
                    saving(out, origin, sweep.size, overwrite=overwrite, flag="--overwrite")
                )
            if journal and journal.saved:
                done = min(journal.saved, sweep.size)
                print(f"Resuming: {done:,} of {sweep.size:,} runs are done.", file=sys.stderr)
            if scheduler is None:
                executor = ensembles.Threads()
            else:
                executor = resources.enter_context(ensembles.connected(scheduler))
            result = ensembles.run_sweep(
                sweep, executor, chunk=chunk, progress=True, record=journal
            )
        try:
            if out and origin and journal:
                write_result(out, origin, result, journal)
            resources.close()
            if plot is not None:
                job = sweep.batches[0].job
                # The capacities of a random model are not those of any one run.
                model = None if job.drawn else job.model
                write_overview(plot, scenario.kind, result, scenario.cases, model)
        finally:
            # The files come first, in case the pipe closes; but a full disk costs no answer.
            if as_json:
                header = {"model": scenario.model, "seed": scenario.seed}
                document = header | to_json(scenario.kind, result, scenario.cases)
                print(json.dumps(document, allow_nan=False))
            else:
                print("\n".join(summary(scenario.model, scenario.kind, result, scenario.cases)))
    written = out if journal else None
    for path in filter(None, (written, plot)):
        print(f"Saved {path}", file=sys.stderr if as_json else sys.stdout)
    return bool(result.status.ok.all())
