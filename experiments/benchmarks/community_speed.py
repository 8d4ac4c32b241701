"""200 random communities of 200 species, beside SciPy on all cores at equal accuracy; and memory.

The error is the largest in any final abundance, against DOP853 at 1e-12, on the first few
communities. SciPy gets the quickest of its methods, forms and tolerances that is as accurate as
lvjax. Both draw their matrices within the time, and neither's start-up counts.
"""

import argparse
import itertools
import multiprocessing
import os
import tempfile
import time
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

SPECIES, RUNS, CHECKED, START = 200, 200, 6, 0.1
LAW = {"mean": 4 / SPECIES, "deviation": 1 / SPECIES**0.5}


def final(alpha: np.ndarray, end: float, method: str, logs: bool, tolerance: float) -> np.ndarray:
    start = np.full(SPECIES, START)
    if logs:
        slope, start = (lambda t, y: 1 - alpha @ np.exp(y)), np.log(start)
    else:
        slope = lambda t, n: n * (1 - alpha @ n)  # noqa: E731
    limits = {"rtol": 3e-14 if logs else tolerance, "atol": tolerance if logs else tolerance**2}
    last = solve_ivp(slope, (0, end), start, method, t_eval=[end], **limits).y[:, -1]
    return np.exp(last) if logs else last


def one_run(setting: tuple, seed: int) -> np.ndarray:
    alpha = np.random.default_rng(seed).normal(LAW["mean"], LAW["deviation"], (SPECIES, SPECIES))
    np.fill_diagonal(alpha, 1)
    return final(alpha, *setting)


def speed(end: float) -> None:
    import jax

    import lvjax as lv

    jax.config.update("jax_enable_x64", True)
    model = lv.Random(lv.Competition(alpha=0, species=SPECIES), alpha=LAW)
    times = []
    for _ in range(4):
        begun = time.perf_counter()
        result = lv.ensemble(model, START, time=end, runs=RUNS, snapshots=0, progress=False)
        times.append(time.perf_counter() - begun)
    keys = [jax.random.fold_in(jax.random.key(0), run) for run in range(CHECKED)]
    matrices = [model.draw(key).alpha for key in keys]
    exact = np.array([final(alpha, end, "DOP853", True, 1e-12) for alpha in matrices])
    error, ours = np.abs(result.final[:CHECKED] - exact).max(), np.median(times[1:])
    print(f"To t = {end:g}, lvjax: {ours:.2f} s, or {times[0]:.1f} s at first; error {error:.1e}")

    rivals = []
    for method, logs in itertools.product(("RK45", "DOP853"), (False, True)):
        for tolerance in 10 ** -np.arange(5, 12, 0.5):
            begun, setting = time.perf_counter(), (end, method, logs, tolerance)
            gap = np.abs([final(alpha, *setting) for alpha in matrices] - exact).max()
            if gap <= error:
                rivals.append((time.perf_counter() - begun, setting, gap))
                break
    with multiprocessing.get_context("spawn").Pool(os.cpu_count(), one_thread) as pool:
        for _, setting, gap in sorted(rivals):
            pool.map(partial(one_run, setting), range(8))
            begun = time.perf_counter()
            pool.map(partial(one_run, setting), range(RUNS))
            theirs = time.perf_counter() - begun
            name = f"{setting[1]} on {'log ' * setting[2]}abundances at {setting[3]:.0e}"
            print(f"  {name}: {theirs:.2f} s, {theirs / ours:.1f} times as long; error {gap:.1e}")


def one_thread() -> None:
    threadpool_limits(1)


def memory() -> None:
    from assembly_speed import timed

    with tempfile.TemporaryDirectory() as cache:
        for runs in (20, 200, 2000):
            settings = ["--set", f"run.runs={runs}", "--set", "run.time=100"]
            timing = timed(["-m", "lvjax", "run", "random", *settings], cache)
            if runs > 20:
                print(f"{runs} runs: {timing.seconds:.1f} s, {timing.megabytes:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", type=float, nargs="*", default=[100, 1000], help="of each run")
    parser.add_argument("--memory", action="store_true", help="measure that instead")
    options = parser.parse_args()
    one_thread()
    if options.memory:
        memory()
    for end in [] if options.memory else options.time:
        speed(end)
