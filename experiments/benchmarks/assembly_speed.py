"""Assembly ensembles against compiled RK2 and plain diffrax. Run it on an idle machine.

Each figure is a whole process on all cores. Cold, it starts with no compiled code on disk.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

EXPONENTS = (1, 2, 4)
HERE = Path(__file__).parent
EXAMPLE = ["run", "niche", "--set", "run.runs=20", "--plot", "niche.png"]


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def timed(arguments: list[str], cache: str) -> Timing:
    """Run Python with these arguments, keeping compiled code in `cache`."""
    caches = {"JAX_COMPILATION_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments], stdout=output, env=os.environ | caches, cwd=cache
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            raise SystemExit(f"{arguments} failed")
        output.seek(0)
        return Timing(seconds, usage.ru_maxrss / 1024, output.read())


def ours(exponents: tuple[int, ...], runs: int, cache: str) -> Timing:
    settings = ["--set", f"run.runs={runs}", "--set", f"sweep.exponent={list(exponents)}"]
    return timed(["-m", "lvjax", "run", "niche", *settings, "--json"], cache)


def rival(script: str, exponents: tuple[int, ...], runs: int, cache: str) -> Timing:
    return timed([str(HERE / script), str(runs), *map(str, exponents)], cache)


def against_compiled(runs: int) -> None:
    print(
        f"{runs} runs each\nσ          cache  lvjax s  compiled s  ratio  lvjax MB  mean richness"
    )
    with tempfile.TemporaryDirectory() as warm:
        for exponents in (EXPONENTS, *((exponent,) for exponent in EXPONENTS)):
            with tempfile.TemporaryDirectory() as cold:
                # The first, cold, line leaves its code for the warm ones.
                first = exponents == EXPONENTS
                for state, cache in (("cold", warm if first else cold), ("warm", warm)):
                    a, b = (
                        ours(exponents, runs, cache),
                        rival("compiled.py", exponents, runs, cache),
                    )
                    richness = statistics.mean(r["richness"] for r in json.loads(a.output)["runs"])
                    print(
                        f"{exponents!s:10} {state}  {a.seconds:8.1f} {b.seconds:11.1f} "
                        f"{b.seconds / a.seconds:6.1f} {a.megabytes:9.0f}  "
                        f"{richness:.2f} against {float(b.output):.2f}",
                        flush=True,
                    )


def growth(runs: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        ours((1,), 256, cache)
        for count in (runs, 3 * runs, 10 * runs):
            timing = ours((1,), count, cache)
            print(f"{count} runs at σ = 1, warm: {timing.seconds:.1f} s, {timing.megabytes:.0f} MB")


def plain_diffrax(_: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        print(rival("plain_diffrax.py", EXPONENTS, 2, cache).output, end="")


def example(_: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (timed(["-m", "lvjax", *EXAMPLE], cache).seconds for _ in range(6))
    print(f"The README's example: {cold:.1f} s cold, {statistics.median(warm):.1f} s warm")


if __name__ == "__main__":
    parts = {"compiled": against_compiled, "diffrax": plain_diffrax}
    parts |= {"growth": growth, "example": example}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        parts[name](options.runs)
