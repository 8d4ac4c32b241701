"""`lvjax run`: check everything, compute, then write and show."""

import importlib
import json
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from ..ensembles._runner import run_sweep
from ..io._pictures import check_picture, is_film, write_picture
from ..io._records import to_json
from ..io._results import check_destination, write_result
from ..io._scenario import Scenario
from ._summary import summary


def run(
    source: str,
    overrides: Sequence[str],
    *,
    out: Path | None,
    overwrite: bool,
    plot: Path | None,
    as_json: bool,
    cache: Path | None,
) -> bool:
    """Whether every member finished."""
    scenario = Scenario(source, overrides)
    drawn_in_time = plot is not None and all(len(each) == 1 for each in scenario.cases.values())
    sweep = scenario.sweep(history=out is not None or drawn_in_time)
    if out is not None:
        check_destination(out, scenario, overwrite=overwrite)
    if plot is not None:
        frames = len(sweep.batches[0].job.snapshots)
        check_picture(plot, moves=scenario.kind.field and sweep.size == 1 and frames > 1)
        # Matplotlib takes a second to load, which passes while XLA works.
        threading.Thread(target=importlib.import_module, args=["lvjax.plots"]).start()

    result = run_sweep(sweep, progress=True, cache=cache)
    try:
        if out is not None:
            write_result(out, scenario, result)
        if plot is not None:
            from ..plots._overview import film, overview

            model = sweep.batches[0].job.model
            picture = film(result) if is_film(plot) else overview(result, scenario.cases, model)
            write_picture(plot, picture)
    finally:
        # The files come first, in case the pipe closes; but a full disk does not cost the answer.
        if as_json:
            head = {"model": scenario.model, "seed": scenario.seed}
            print(json.dumps(head | to_json(result, scenario.cases), allow_nan=False))
        else:
            print("\n".join(summary(scenario.model, result, scenario.cases)))
    for path in filter(None, (out, plot)):
        print(f"Saved {path}", file=sys.stderr if as_json else sys.stdout)
    return bool(result.status.ok.all())
