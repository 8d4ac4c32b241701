"""Two-species trajectories against SciPy and a compiled loop, and a regime map. Run it when idle.

Every time is taken after compilation. Errors are against DOP853 at 1e-13, on a sample.
"""

import argparse
import os
import resource
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numba
import numpy as np
from scipy.integrate import RK45, solve_ivp

import lvjax as lv

GROWTH, CAPACITY, START = np.array([1.0, 0.8]), np.array([100.0, 80.0]), np.array([10.0, 10.0])
END, TOLERANCE, SAMPLE = 100.0, 1e-6, 200
A, B, E, P = RK45.A, RK45.B, RK45.E, RK45.P


def pair(a12: Any, a21: Any) -> lv.Model:
    return lv.Competition(GROWTH, CAPACITY, alpha=[[1, a12], [a21, 1]])


def ours(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    options = {"time": END, "snapshots": times, "tolerance": TOLERANCE}
    runs = lv.ensemble(
        pair(0, 0), START, over={"alpha.1.2": values, "alpha.2.1": values}, **options
    )
    return runs.abundance.reshape(-1, len(times), 2)


def with_scipy(
    alphas: np.ndarray, times: np.ndarray, rtol: float, method: str = "RK45"
) -> np.ndarray:
    (r1, r2), (k1, k2) = GROWTH.tolist(), CAPACITY.tolist()

    def slopes(t: float, n: np.ndarray, a12: float, a21: float) -> tuple[float, float]:
        x, y = n.tolist()
        return r1 * x * (1 - (x + a12 * y) / k1), r2 * y * (1 - (y + a21 * x) / k2)

    options = {"t_eval": times, "rtol": rtol, "atol": rtol}
    return np.array(
        [solve_ivp(slopes, (0, END), START, method, args=a, **options).y.T for a in alphas.tolist()]
    )


@numba.njit(nogil=True, fastmath=True)
def dormand_prince(alphas: np.ndarray, times: np.ndarray, rtol: float) -> np.ndarray:
    """SciPy's RK45, with its dense output."""
    out, k = np.empty((len(alphas), len(times), 2)), np.empty((7, 2))
    for run in range(len(alphas)):
        a12, a21 = alphas[run]
        t, step, row, x, y = 0.0, 0.05, 0, START[0], START[1]
        while row < len(times):
            h, u, v = min(step, END - t), x, y
            for stage in range(0 if t == 0 else 1, 7):
                u, v = x, y
                for j in range(stage):
                    weight = h * (A[stage, j] if stage < 6 else B[j])
                    u, v = u + weight * k[j, 0], v + weight * k[j, 1]
                k[stage, 0] = GROWTH[0] * u * (1 - (u + a12 * v) / CAPACITY[0])
                k[stage, 1] = GROWTH[1] * v * (1 - (v + a21 * u) / CAPACITY[1])
            du = dv = 0.0
            for j in range(7):
                du, dv = du + E[j] * k[j, 0], dv + E[j] * k[j, 1]
            error = h / rtol * np.sqrt(((du / (1 + abs(u))) ** 2 + (dv / (1 + abs(v))) ** 2) / 2)
            if error <= 1:
                while row < len(times) and times[row] <= t + h * (1 + 1e-12):
                    s, du, dv = (times[row] - t) / h, x, y
                    for j in range(7):
                        weight = h * s * (P[j, 0] + s * (P[j, 1] + s * (P[j, 2] + s * P[j, 3])))
                        du, dv = du + weight * k[j, 0], dv + weight * k[j, 1]
                    out[run, row, 0], out[run, row, 1], row = du, dv, row + 1
                t, x, y, k[0, 0], k[0, 1] = t + h, u, v, k[6, 0], k[6, 1]
            step = h * min(10.0, max(0.2, 0.9 * (error + 1e-12) ** -0.2))
    return out


def compiled(alphas: np.ndarray, times: np.ndarray, rtol: float) -> np.ndarray:
    with ThreadPoolExecutor() as pool:
        parts = np.array_split(alphas, os.cpu_count())
        return np.concatenate(list(pool.map(lambda a: dormand_prince(a, times, rtol), parts)))


def timed(function: Callable[..., Any], *args: Any, repeats: int = 7) -> float:
    """The median time, after a call that compiles."""
    seconds = []
    for _ in range(repeats + (repeats > 1)):
        start = time.perf_counter()
        function(*args)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[-repeats:]))


def trajectories(side: int, times: np.ndarray, *, quick: bool) -> None:
    values = np.linspace(0.01, 2, side)
    alphas = np.stack(np.meshgrid(values, values, indexing="ij"), axis=-1).reshape(-1, 2)
    sample = np.random.default_rng(0).permutation(len(alphas))[:SAMPLE]
    exact = with_scipy(alphas[sample], times, 1e-13, "DOP853")

    def error(abundance: np.ndarray) -> float:
        """The mean, over runs, of the largest error in a run."""
        return np.abs(abundance - exact).max(axis=(1, 2)).mean()

    def matched(rival: Callable[..., np.ndarray]) -> float:
        """The tightest tolerance at which the rival is still no more accurate than lvjax."""
        ladder = 10 ** -np.arange(3, 12, 0.125)
        errors = (error(rival(alphas[sample], times, rtol)) for rtol in ladder)
        return ladder[next(i for i, each in enumerate(errors) if each < target) - 1]

    target, seconds = error(ours(values, times)[sample]), timed(ours, values, times)
    print(f"{len(alphas)} runs, {len(times)} snapshots each")
    print(f"  lvjax     {seconds:8.3f} s  error {target:.1e}")
    for name, rival, repeats in (("SciPy", with_scipy, 1), ("compiled", compiled, 7))[quick:]:
        rtol = matched(rival)
        taken = timed(rival, alphas, times, rtol, repeats=repeats)
        off = error(rival(alphas[sample], times, rtol))
        print(f"  {name:9} {taken:8.3f} s  error {off:.1e}  {taken / seconds:.3g} times lvjax's")


def regime_map() -> None:
    values = np.linspace(0, 2, 1000)
    seconds = timed(lv.regime_map, pair, values, values)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"1000 × 1000 regime map: {seconds:.2f} s, {megabytes:.0f} MB for the whole process")


def all_subsets() -> None:
    alpha = np.where(np.eye(16), 1, np.random.default_rng(0).uniform(0, 0.05, (16, 16)))
    model = lv.Competition(alpha=alpha)
    cold, warm = (timed(lv.equilibria, model, repeats=n) for n in (1, 3))
    print(f"65,536 equilibria of 16 species: {warm:.1f} s, or {cold:.1f} s with compilation")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="values of each coefficient")
    parser.add_argument("--quick", action="store_true", help="against the compiled loop only")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if not options.quick:
        regime_map()
        all_subsets()
    for times in (np.linspace(0, END, 101), np.array([END])):
        trajectories(options.side, times, quick=options.quick)
