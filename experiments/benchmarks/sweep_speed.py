"""Large sweeps: their memory, the cost of saving chunks and files, and a second Dask worker.

Run it on an idle Linux machine with two cores or more. It needs the extra `cluster`.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import distributed
from assembly_speed import Timing, timed


def assemblies(runs: int, cache: str, *flags: str) -> Timing:
    settings = ["--set", f"run.runs={runs}", "--set", "exponent=1"]
    return timed(["-m", "lvjax", "run", "niche", *settings, *flags], cache)


def memory(cache: str) -> None:
    peaks = []
    for runs in (1000, 10_000):
        timing = assemblies(runs, cache, "--out", f"{runs}.nc")
        size = Path(cache, f"{runs}.nc").stat().st_size / 2**20
        peaks.append(timing.megabytes)
        print(f"{runs} runs: {timing.seconds:.1f} s, {peaks[-1]:.0f} MB; the file is {size:.1f} MB")
    print(f"The peak grew by {peaks[1] / peaks[0] - 1:.1%}, results included.")


def saving(cache: str) -> None:
    """Whole commands differ by more than the cost, so the time in the journal is clocked too."""
    code = """
import atexit, time, lvjax.cli
from lvjax.results._journal import Journal
spent, add = [], Journal.add
def clocked(*arguments):
    start = time.perf_counter()
    add(*arguments)
    spent.append(time.perf_counter() - start)
Journal.add = clocked
atexit.register(lambda: print(sum(spent)))
lvjax.cli.main()
"""
    command = ["-c", code, "run", "niche", "--set", "run.runs=2000", "--set", "exponent=1"]
    pairs = []
    for _ in range(3):
        pairs.append((timed(command, cache), timed([*command, "--out", "r.nc"], cache)))
        Path(cache, "r.nc").unlink()
    plain, saved = (statistics.median(pair[i].seconds for pair in pairs) for i in (0, 1))
    journal = statistics.median(float(pair[1].output.split()[-1]) for pair in pairs)
    print(f"2000 runs take {plain:.1f} s, or {saved:.1f} s with --out and its final file.")
    print(f"Saving chunks takes {journal:.3f} s: {journal / plain:.2%}.")


def files(cache: str) -> None:
    """Whole commands, with 1,001 snapshots of two competitors."""

    def written(runs: int, name: str) -> Timing:
        settings = ["--set", f"run.runs={runs}", "--set", "run.snapshots=1001"]
        timing = timed(["-m", "lvjax", "run", "coexistence", *settings, "--out", name], cache)
        Path(cache, name).unlink()
        return timing

    written(4096, "r.nc")  # compiles
    for runs in (4096, 65_536):
        size = runs * 3 * 1001 * 8 / 2**20
        for name in ("r.nc", "r.csv"):
            seconds, peak, _ = written(runs, name)
            print(
                f"{size:.0f} MB of results to {name}: {seconds:.1f} s, with a peak of {peak:.0f} MB"
            )


@contextlib.contextmanager
def cluster(workers: int, cache: str) -> Iterator[str]:
    """The address of a scheduler on loopback. Each worker has one thread, on a core of its own."""
    path, started = Path(cache, f"scheduler-{workers}.json"), []

    def start(role: str, *flags: str) -> subprocess.Popen:
        flags += ("--host", "127.0.0.1", "--scheduler-file", str(path))
        flags += ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *flags]
        started.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        return started[-1]

    try:
        start("scheduler", "--port", "0")
        for core in sorted(os.sched_getaffinity(0))[:workers]:
            os.sched_setaffinity(start("worker", "--no-nanny", "--nthreads", "1").pid, [core])
        with distributed.Client(scheduler_file=str(path)) as client:
            client.wait_for_workers(workers)
        yield json.loads(path.read_text())["address"]
    finally:
        for process in started:
            process.kill()


def two_workers(cache: str) -> None:
    seconds = []
    for workers in (1, 2):
        with cluster(workers, cache) as address:
            seconds.append(assemblies(15_000, cache, "--scheduler", address).seconds)
        print(f"15,000 runs on {workers} new workers, compilation included: {seconds[-1]:.1f} s")
    print(f"Two are {seconds[0] / seconds[1]:.2f} times as fast as one.")


if __name__ == "__main__":
    parts = {"memory": memory, "saving": saving, "files": files, "workers": two_workers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        assemblies(256, folder)
        for name in [options.only] if options.only else parts:
            parts[name](folder)
