"""A map of fields against compiled splitting and SciPy. Run it on an idle machine.

The map is a whole process on all cores. Cold, it starts with no compiled code on disk.
"""

import argparse
import json
import tempfile
import time

import numpy as np
from assembly_speed import HERE, timed

RIVAL = str(HERE / "compiled_fields.py")
MAP = ["-m", "lvjax", "run", "patterns", "--json"]
for species in (1, 2):
    MAP += ["--set", f"sweep.space.range.{species}={{ from = 0, to = 200, count = 41 }}"]


def agreement(first: np.ndarray, second: np.ndarray) -> str:
    return f"{(np.abs(first - second).max(axis=1) <= 0.002).mean():.1%}"


def whole_map(repeats: int) -> None:
    print("cache  lvjax s  compiled s  ratio  lvjax MB")
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            for state in ("cold", "warm"):
                a, b = timed(MAP, cache), timed([RIVAL, "0.25"], cache)
                times = f"{a.seconds:8.1f} {b.seconds:11.1f} {b.seconds / a.seconds:6.2f}"
                print(f"{state}  {times} {a.megabytes:9.0f}", flush=True)
    ours = np.array([run["abundance"] for run in json.loads(a.output)["runs"]])
    with tempfile.TemporaryDirectory() as cache:
        outputs = b.output, timed([RIVAL, "0.1"], cache).output
        scipy = float(timed([RIVAL, "scipy", "12"], cache).output)
    coarse, fine = (np.array(json.loads(output)) for output in outputs)
    print(f"Means within 0.002 of step 0.25: lvjax {agreement(ours, coarse)}")
    print(f"Of step 0.1: lvjax {agreement(ours, fine)}, step 0.25 {agreement(coarse, fine)}")
    print(f"SciPy: {scipy:.2f} s a run, so {scipy * len(ours) / 2:.0f} s for the map on two cores")


def growth() -> None:
    """At a fixed step and with no early stop, so that every run does the same number of steps."""
    import jax

    import lvjax as lv

    jax.config.update("jax_enable_x64", True)
    rivals, start = lv.Competition(alpha=[[1, 0.6], [0.9, 1]]), lv.Profile(0.5, 0.5, [100, 200])
    cases = [(1000, 5), (1000, 50), (1000, 500), (10_000, 50), (100_000, 50)]
    for name, kernel in (("top-hat", None), ("stretched", lv.kernels.Stretched())):
        for length, reach in cases:
            model, seconds = lv.Spatial(rivals, reach, kernel=kernel, length=length), []
            for _ in range(4):
                began = time.perf_counter()
                lv.spread(
                    model, start, time=500, step=0.25, early_stop=False
                ).final.block_until_ready()
                seconds.append(time.perf_counter() - began)
            print(
                f"{name}, {length:,} cells, range {reach}: {min(seconds) / 2000e-6:.1f} µs a step"
            )


if __name__ == "__main__":
    parts = {"map": lambda: whole_map(options.repeats), "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--repeats", type=int, default=3, help="of the map, cold and warm")
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        parts[name]()
