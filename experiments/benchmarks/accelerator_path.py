"""The work that the programs for a GPU do on a CPU, over that of the CPU's own. Run it when idle.

Work is CPU time, after compilation. Each ensemble is one batch on the path for accelerators.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import lvjax as lv

SPACE = lv.Spatial(lv.Competition(alpha=[[1, 0.6], [0.9, 1]]), [25, 15])


def assemblies(exponent: float) -> Callable[[int], Any]:
    model = lv.Niche(lv.kernels.Stretched(exponent))
    return lambda runs: lv.ensemble(model, time=1e5, runs=runs).richness


def fields(runs: int) -> Any:
    ranges = np.linspace(0, 200, round(runs**0.5))
    over = {"space.range.1": ranges, "space.range.2": ranges}
    return lv.ensemble(SPACE, lv.Profile(0.5, noise=0.01), time=2000, over=over).mean


JOBS = {f"assembly at σ = {each}": assemblies(each) for each in (4, 2, 1)} | {"fields": fields}


def work(device: str, names: list[str], runs: int) -> list[tuple[float, Any]]:
    """Seconds for a run, and the result. The jobs of one kind share a program."""
    lv.setup(tuned_for=device)
    found, compiled = [], set()
    for name in names:
        if (kind := name.split()[0]) not in compiled:
            compiled.add(kind)
            JOBS[name](runs)
        start = time.process_time()
        result = JOBS[name](runs)
        found.append(((time.process_time() - start) / runs, result))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="time only the jobs that hold one of these")
    parser.add_argument("--runs", type=int, default=256, help="a square, and a power of two")
    options = parser.parse_args()
    names = [name for name in JOBS if any(word in name for word in options.words or [""])]
    both = (work(device, names, options.runs) for device in ("cpu", "gpu"))
    for name, (usual, exact), (other, found) in zip(names, *both, strict=True):
        print(
            f"{name}: {1e3 * usual:.1f} ms a run, and {1e3 * other:.1f} as on a GPU: "
            f"{other / usual:.1f} times the work. {np.isclose(found, exact).mean():.1%} agree."
        )
