"""`lvjax benchmark`: time each job twice, check its answer, and report."""

import math
import sys
import time
from typing import Any

import jax

from .. import __version__
from .._precision import float_info
from .._text import aligned_table, with_count
from ..hints import core_count, tuned_for
from ..results import json_text
from ._benchmark_jobs import JOBS, BenchmarkJob

_HEADER = ("job", "runs", "first, s", "again, s", "runs a second", "error", "allowed", "")


def benchmark(scale: float, *, as_json: bool) -> bool:
    """Run every job, at `scale` times its size; print a report; return whether all were right."""
    machine = {
        "lvjax": __version__,
        "jax": jax.__version__,
        "device": jax.local_devices()[0].device_kind,
        "devices": jax.local_device_count(),
        "cores": core_count(),
        "tuned_for": tuned_for(),
        "bits": float_info().bits,
    }
    rows = [_measure(job, math.ceil(scale * job.runs)) for job in JOBS]
    ok = all(row["ok"] for row in rows)
    print(json_text(machine | {"jobs": rows, "ok": ok}) if as_json else _report(machine, rows))
    return ok


def _measure(job: BenchmarkJob, runs: int) -> dict[str, Any]:
    """Return a job's row of the report. It runs twice, and only the first call compiles.

    A job that the device cannot run is reported as failed, and stops no other.
    """
    if sys.stderr.isatty():
        print(f"Running {job.name}.", file=sys.stderr)
    allowed = job.allowed_error[float_info().bits]
    row = {"job": job.name, "runs": runs, "first_seconds": None, "seconds": None, "error": None}
    row |= {"allowed": allowed, "ok": False, "message": None}
    try:
        row["first_seconds"], _ = _time_once(job, runs)
        row["seconds"], result = _time_once(job, runs)
    except (jax.errors.JaxRuntimeError, NotImplementedError) as failure:
        return row | {"message": str(failure).strip().partition("\n")[0]}
    error = float(job.error(result, runs))
    if not math.isfinite(error):
        return row | {"message": "some run failed, or found other species"}
    return row | {"error": error, "ok": error <= allowed}


def _time_once(job: BenchmarkJob, runs: int) -> tuple[float, Any]:
    """Return the seconds that a job takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(job.run(runs))
    return time.perf_counter() - start, result


def _report(machine: dict[str, Any], rows: list[dict[str, Any]]) -> str:
    """Return the report as text: a line on the machine, and a table of the jobs."""

    def cell(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    cells = [
        [
            row["job"],
            f"{row['runs']:,}",
            cell(row["first_seconds"], ".2f"),
            cell(row["seconds"], ".3f"),
            cell(row["seconds"] and row["runs"] / row["seconds"], ",.1f"),
            cell(row["error"], ".0e"),
            cell(row["allowed"], ".0e"),
            "ok" if row["ok"] else f"FAILED: {row['message'] or 'the error is too large'}",
        ]
        for row in rows
    ]
    heading = (
        f"lvjax {machine['lvjax']} and JAX {machine['jax']}, on {machine['devices']} × "
        f"{machine['device']} with {with_count(machine['cores'], 'core')}. {machine['bits']}-bit "
        f"floats, and programs for a {machine['tuned_for'].upper()}."
    )
    ending = "The first call includes compiling. Errors are relative, against SciPy and NumPy."
    return "\n".join([heading, *aligned_table(_HEADER, cells), ending])
