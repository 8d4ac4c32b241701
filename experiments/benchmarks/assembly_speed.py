"""Assembly ensembles against compiled RK2 and plain diffrax. Run it on an idle machine.

Each figure is a whole process on all cores. Cold, it starts with no compiled code on disk.
"""

import argparse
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
    return timed(["-m", "lvjax", "run", "niche", *settings], cache)


def rival(script: str, exponents: tuple[int, ...], runs: int, cache: str) -> Timing:
    return timed([str(HERE / script), str(runs), *map(str, exponents)], cache)


def against_compiled(runs: int) -> None:
    """The rival's time is in proportion to its runs, so a tenth of them are timed."""
    with tempfile.TemporaryDirectory() as cache:
        print(f"{runs} runs at σ = 4, cold: {ours((4,), runs, cache).seconds:.1f} s")
        rival("compiled.py", (4,), 1, cache)
        idle, times = rival("compiled.py", (4,), 1, cache).seconds, []
        for exponent in EXPONENTS:
            sample = rival("compiled.py", (exponent,), runs // 10, cache).seconds
            times.append((ours((exponent,), runs, cache).seconds, idle + 10 * (sample - idle)))
    rows = zip((*EXPONENTS, "all"), (*times, map(sum, zip(*times, strict=True))), strict=True)
    for name, (a, b) in rows:
        print(f"σ = {name}, warm: lvjax {a:.1f} s, compiled {b:.1f} s, ratio {b / a:.1f}")


def growth(runs: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        ours((4,), runs, cache)
        for count in (runs, 3 * runs):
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
    parser.add_argument("--runs", type=int, default=3000)
    parser.add_argument("--only", choices=parts)
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        parts[name](options.runs)
