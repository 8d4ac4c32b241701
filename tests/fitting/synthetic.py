"""Synthetic experiments, solved by SciPy."""

import itertools

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

GROWTH, CAPACITY = np.array([1, 0.8]), np.array([100, 80])
ALPHA = np.array([[1, 0.5], [0.6, 1]])
TRUTH = [1, 0.8, 100, 80, 0.5, 0.6]


def rivals(t, n):
    return GROWTH * (1 - ALPHA @ n / CAPACITY)


def flat(parts):
    return np.array([*parts["growth"], *parts["capacity"], *parts["alpha"][[0, 1], [1, 0]]])


def solved(rate, start, time, events=()):
    """`events` maps a time to a function of the abundances, which acts just after it."""
    events, time = dict(events), np.asarray(time, float)
    stops, n, found = np.union1d(time, [*events]), np.asarray(start, float), {time[0]: start}
    for begin, end in itertools.pairwise(stops):
        n = events.get(begin, lambda n: n)(n)
        path = solve_ivp(
            lambda t, n: n * rate(t, n), (begin, end), n, "DOP853", rtol=1e-11, atol=1e-16
        )
        found[end] = n = path.y[:, -1]
    return np.array([found[each] for each in time])


def community(species, rng):
    growth = rng.uniform(0.4, 0.9, species)
    effect = -rng.uniform(0, 0.7, (species, species))
    np.fill_diagonal(effect, -rng.uniform(0.7, 1.3, species))
    return growth, effect * growth[:, None]


def cultures(growth, effect, count, rng, noise=0.0, time=(0, 8, 16, 30), richness=(1, 4)):
    """A wide table, in which each culture has some of the species."""
    tables, names = [], [f"S{i + 1}" for i in range(len(growth))]
    for number in range(count):
        start = np.zeros(len(growth))
        start[rng.choice(len(growth), rng.integers(*richness, endpoint=True), False)] = 0.01
        counts = solved(lambda t, n: growth + effect @ n, start, time)
        counts[1:] *= rng.lognormal(0, noise, counts[1:].shape)
        tables.append(pd.DataFrame(counts, columns=names).assign(hour=time, flask=number))
    return pd.concat(tables, ignore_index=True)
