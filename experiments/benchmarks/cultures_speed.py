"""The whole command on many short cultures, against plain SciPy. Run it when idle."""

import argparse
import json
import tempfile
from pathlib import Path

from assembly_speed import timed


def with_scipy(path: Path) -> None:
    """One start, no penalty and no score: 30 iterations over fixed steps of half an hour."""
    import numpy as np
    import pandas as pd
    from scipy.optimize import least_squares

    table = pd.read_csv(path)
    culture, counts = pd.factorize(table.iloc[:, 0])[0], table.iloc[:, 2:].to_numpy()
    step, count = (2 * table["Time"]).round().astype(int).to_numpy(), counts.shape[1]
    there = counts[step == 0] > 0
    start, scored = (
        np.log(np.where(there, counts[step == 0], 1)),
        there[culture] & (step > 0)[:, None],
    )

    def residuals(x: np.ndarray) -> np.ndarray:
        def rate(y: np.ndarray) -> np.ndarray:
            return x[:count] + (there * np.exp(np.minimum(y, 3))) @ x[count:].reshape(count, -1).T

        logs = [start]
        for _ in range(step.max()):
            slopes = [rate(logs[-1])]
            for reach in (0.25, 0.25, 0.5):
                slopes.append(rate(logs[-1] + reach * slopes[-1]))
            change = (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) / 12
            logs.append(np.clip(logs[-1] + change, -50, 3))
        return (np.exp(np.array(logs)[step, culture]) - counts)[scored]

    guess = np.append(np.full(count, 0.5), -0.3 - 0.7 * np.eye(count))
    print(2 * least_squares(residuals, guess, max_nfev=30).cost)


def measure(path: Path, repeats: int) -> None:
    label, _, *columns = path.read_text().partition("\n")[0].strip().split(",")
    species = [f"--species={name}" for name in columns if name.endswith("_OD")]
    line = ["-m", "lvjax", "fit", str(path), "--model=community", f"--series={label}", *species]
    with tempfile.TemporaryDirectory() as cache:
        runs = {"cold": timed([*line, "--json", "--resamples=0"], cache)}
        for name, more in (("warm", ["--resamples=0"]), ("warm, with intervals", [])):
            runs[name] = sorted(timed([*line, "--json", *more], cache) for _ in range(repeats))[
                repeats // 2
            ]
        for name, run in runs.items():
            r = json.loads(run.output)["correlations"]["pooled"]
            print(
                f"lvjax, {name}: {run.seconds:.1f} s, {run.megabytes:.0f} MB, r {r:.3f}", flush=True
            )
        if not species:
            run = sorted(timed([__file__, str(path), "--scipy"], cache) for _ in range(repeats))[
                repeats // 2
            ]
            print(
                f"SciPy: {run.seconds:.1f} s, {run.megabytes:.0f} MB, sse {float(run.output):.2f}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="the table of Sulaiman et al., or of Baranwal et al."
    )
    parser.add_argument("--repeats", type=int, default=3, help="the median is shown")
    parser.add_argument("--scipy", action="store_true", help="only run SciPy, once")
    options = parser.parse_args()
    if options.scipy:
        with_scipy(options.data)
    else:
        measure(options.data.resolve(), options.repeats)
