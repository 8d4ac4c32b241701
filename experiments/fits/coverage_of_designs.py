"""How often do 95 % intervals hold the truth, with zeros, reads and penalties? Synthetic data."""

import warnings
from collections.abc import Callable

import jax
import matplotlib.pyplot as plt
import numpy as np
from _setup import Experiment

import lvjax as lv

experiment = Experiment(__doc__)
SETS, COMMUNITIES, RESAMPLES = (5, 1, 100) if experiment.quick else (50, 12, 200)
rng, days = np.random.default_rng(0), np.arange(16.0)
pair = lv.Competition([1, 0.8], [200, 150], alpha=[[1, 0.9], [0.4, 1]])
exact = np.array(
    [lv.simulate(pair, n, time=15, snapshots=days).abundance for n in ([1, 9], [9, 1])]
)
Trial = tuple[dict[str, np.ndarray], lv.Fit]


def curves(model: lv.Model, starts: np.ndarray, time: np.ndarray) -> np.ndarray:
    run = jax.vmap(lambda n: lv.simulate(model, n, time=time[-1], snapshots=time).abundance)
    return np.array(run(starts))


def of_pair(counts: np.ndarray, **options: object) -> Trial:
    found = lv.fit(lv.Competition, counts, time=days, starts=4, resamples=RESAMPLES, **options)
    return {name: getattr(pair, name) for name in ("growth", "capacity", "alpha")}, found


def overdispersed(mean: np.ndarray) -> np.ndarray:
    """With a dispersion of 0.01."""
    return 1.0 * rng.poisson(rng.gamma(100, mean / 100))


def censored() -> Trial:
    counts = exact * rng.lognormal(0, 0.1, exact.shape)
    return of_pair(counts * (counts > 10), error="lognormal", detection_limit=10)


def counted() -> Trial:
    return of_pair(overdispersed(exact), error="negative-binomial")


def sequenced() -> Trial:
    totals = exact.sum(axis=2)
    reads = overdispersed(exact * (rng.uniform(2e3, 2e4, totals.shape) / totals)[..., None])
    return of_pair(reads, total=totals * rng.lognormal(0, 0.1, totals.shape))


def cultures(count: int, noise: float) -> Trial:
    """Six species, in a community of their own each time. The noise is lognormal, but the fit is
    left to its default of normal error."""
    growth, alpha = rng.uniform(0.4, 0.9, 6), rng.uniform(-0.1, 0.8, (6, 6))
    np.fill_diagonal(alpha, rng.uniform(0.7, 1.3, 6))
    truth, hours = lv.Community(growth, -growth[:, None] * alpha), np.array([0, 8, 16, 30.0])
    order = rng.random((count, 6)).argsort(axis=1)
    counts = curves(truth, 0.01 * (order < rng.integers(1, 5, (count, 1))), hours)
    counts[:, 1:] *= rng.lognormal(0, noise, counts[:, 1:].shape)
    found = lv.fit(lv.Community, counts, time=hours, method="trajectory")
    return {"growth": growth, "interactions": truth.interactions}, found


DESIGNS: dict[str, tuple[Callable[[], Trial], int]] = {
    "lognormal, with a detection limit": (censored, SETS),
    "negative binomial": (counted, SETS),
    "reads with totals": (sequenced, SETS),
    "60 cultures, 10 % noise": (lambda: cultures(60, 0.1), COMMUNITIES),
    "15 cultures, 10 % noise": (lambda: cultures(15, 0.1), COMMUNITIES),
}
figure, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
ax.axvspan(90, 99, color="0.92")
for design, (trial, repeats) in DESIGNS.items():
    held, slopes = {}, []
    for _ in range(repeats):
        with warnings.catch_warnings(action="ignore"):
            truth, found = trial()
        for name, value in truth.items():
            low, high = np.moveaxis(found.intervals[name], -1, 0)
            held.setdefault(name, []).extend(((low <= value) & (value <= high))[low < high])
        if found.shrinkage:
            others = ~np.eye(6, dtype=bool)
            both = (np.asarray(each["interactions"])[others] for each in (truth, found.parameters))
            slopes.append(np.polyfit(*both, 1)[0])
    shares = {name: 100 * np.mean(each) for name, each in held.items()}
    words = [f"{name} {share:.1f} %" for name, share in shares.items()]
    words += [f"estimated interactions rise {np.mean(slopes):.2f} for each 1"] if slopes else []
    print(f"{design}: {', '.join(words)}", flush=True)
    ax.plot([*shares.values()], [design] * len(shares), "o", alpha=0.7)
ax.set(xlabel="% of intervals that hold the truth, for each parameter")
experiment.save(figure)
