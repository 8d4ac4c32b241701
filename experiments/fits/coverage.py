"""How often do 95 % intervals hold the truth? Two competitors, in 200 synthetic data sets."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
SETS, STARTS, RESAMPLES = (20, 4, 100) if experiment.quick else (200, None, 1000)
truth = lv.Competition([1, 0.8], [200, 150], alpha=[[1, 0.9], [0.4, 1]])
time, rng = np.arange(16.0), np.random.default_rng(0)
LABELS = ["r₁", "r₂", "K₁", "K₂", "α₁₂", "α₂₁"]


def entries(parts: dict) -> np.ndarray:
    return np.array([*parts["growth"], *parts["capacity"], *parts["alpha"][[0, 1], [1, 0]]])


def curves(*starts: list[float]) -> np.ndarray:
    return np.array([lv.simulate(truth, n, time=15, snapshots=time).abundance for n in starts])


def coverage(exact: np.ndarray, error: str) -> np.ndarray:
    """Normal errors have s.d. 4, and are cut off at a count of 0. Lognormal ones are 10 %."""
    wanted, held = entries(vars(truth)), []
    for seed in range(SETS):
        noise = rng.normal(size=exact.shape) * (exact > 0)
        counts = (
            np.maximum(exact + 4 * noise, 0) if error == "normal" else exact * np.exp(noise / 10)
        )
        with warnings.catch_warnings(action="ignore"):
            found = lv.fit(
                lv.Competition,
                counts,
                time=time,
                error=error,
                starts=STARTS,
                resamples=RESAMPLES,
                seed=seed,
            )
        low, high = entries(found.intervals).T
        held.append((low <= wanted) & (wanted <= high))
    return 100 * np.mean(held, axis=0)


figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
ax.axhspan(90, 99, color="0.92")
mixture, all_three = curves([10, 10]), curves([10, 10], [10, 0], [0, 10])
for name, exact, error in (
    ("a mixture", mixture, "normal"),
    ("with monocultures", all_three, "lognormal"),
):
    shares = coverage(exact, error)
    print(f"{name}, {error}:", ", ".join(map("{} {:.1f} %".format, LABELS, shares)), flush=True)
    ax.plot(LABELS, shares, "o", label=f"{name}, {error} error", alpha=0.8)
ax.set(ylabel=f"% of {SETS} intervals that hold the truth")
ax.legend(frameon=False)
experiment.save(figure)
