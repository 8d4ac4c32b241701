"""Gause's mixture with intervals, against SciPy; and the time to read a table. Run it when idle."""

import argparse
import json
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from assembly_speed import timed
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares


def with_scipy(
    times: np.ndarray, counts: np.ndarray, start: np.ndarray
) -> tuple[float, np.ndarray]:
    """The sum of squares and the optimum. As lvjax does, it fits r, r / K, r α / K and log n(0)."""

    def residuals(x: np.ndarray) -> np.ndarray:
        r1, r2, a11, a22, a12, a21 = x[:6].tolist()

        def rates(t: float, y: np.ndarray) -> tuple[float, float]:
            u, v = np.exp(np.minimum(y, 12)).tolist()
            return r1 - a11 * u - a12 * v, r2 - a22 * v - a21 * u

        path = solve_ivp(rates, times[[0, -1]], x[6:], "LSODA", times, rtol=1e-6, atol=1e-6)
        if not path.success:
            return np.full(counts.size, 1e6)
        return (np.exp(np.minimum(path.y.T, 12)) - counts).ravel()

    ends = ([0, 0, 0, 0, *[-np.inf] * 4], np.inf)
    found = least_squares(residuals, start, bounds=ends, x_scale="jac", ftol=1e-5, max_nfev=60)
    return 2 * found.cost, found.x


def starts_and_resamples(path: Path) -> tuple[np.ndarray, ...]:
    """The times and counts, and the very starts and data sets that lvjax uses."""
    import lvjax as lv
    from lvjax.fitting._estimate import search
    from lvjax.fitting._uncertainty import bootstrap

    table, seen = lv.read_table(path).query("Treatment == 'Mixture'"), {}

    def recorded(module: object, name: str) -> object:
        function = getattr(module, name)

        def call(*arguments: object) -> np.ndarray:
            seen.setdefault(name, []).append(function(*arguments))
            return seen[name][-1]

        return mock.patch.object(module, name, call)

    with recorded(search, "starting_points"), recorded(bootstrap, "resample_counts"):
        lv.fit(lv.Competition, table)
    counts = table[["Volume_Species1", "Volume_Species2"]].to_numpy()
    starts = seen["starting_points"][0] + np.append(np.zeros(6), np.log(counts[0]))
    sets = np.concatenate([each[0] for each in seen["resample_counts"]]).reshape(-1, *counts.shape)
    return table["Day"].to_numpy(), counts, starts, sets


def fitting(path: Path) -> None:
    line = ["-m", "lvjax", "fit", str(path), "--model=competition", "--where=Treatment=Mixture"]
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (timed([*line, "--json"], cache) for _ in range(4))
    warm = sorted(warm)[1]
    for name, run in (("cold", cold), ("warm", warm)):
        sse = json.loads(run.output)["sse"]
        print(f"lvjax, {name}: {run.seconds:.1f} s, {run.megabytes:.0f} MB, sse {sse:.2f}")
    times, counts, starts, sets = starts_and_resamples(path)
    begin = time.perf_counter()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        optima = pool.map(with_scipy, *zip(*((times, counts, x) for x in starts), strict=True))
        sse, best = min(optima, key=lambda pair: pair[0])
        list(pool.map(with_scipy, *zip(*((times, each, best) for each in sets), strict=True)))
    seconds = time.perf_counter() - begin
    print(f"SciPy, {len(starts)} starts and {len(sets)} resamples on all cores: {seconds:.1f} s,")
    ratios = f"{seconds / cold.seconds:.1f} times cold and {seconds / warm.seconds:.1f} times warm"
    print(f"  sse {sse:.2f}; {ratios}")
    import lvjax as lv

    begin = time.perf_counter()
    lv.fit(lv.Competition, counts, time=times, seed=1)
    again = time.perf_counter() - begin
    print(f"lvjax, again in one process: {again:.2f} s; SciPy takes {seconds / again:.0f} times")


def reading() -> None:
    import lvjax as lv

    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**4, 10**5, 10**6):
            path, counts = Path(folder, "t.csv"), rng.lognormal(3, 1, (rows, 2)).round(3)
            pd.DataFrame(counts, pd.RangeIndex(rows, name="day"), ["a", "b"]).to_csv(path)
            begin = time.perf_counter()
            lv.read_table(path)
            print(f"reading {rows:,} rows: {time.perf_counter() - begin:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the path of gause_1934_science_f02_03.csv")
    fitting(parser.parse_args().data.resolve())
    reading()
