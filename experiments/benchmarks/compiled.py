"""Niche assembly by Heun's second-order method at a fixed step, compiled with numba.

This is the method of the original paper. It shares no code with lvjax, so the tests use it as an
independent answer, and the benchmark as the speed to beat. Only the living are stored.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np

compiled = numba.njit(fastmath=True, nogil=True, cache=True)


class Colonists(NamedTuple):
    """Founders first, with a time of 0; then arrivals, in order."""

    time: np.ndarray
    position: np.ndarray
    abundance: np.ndarray
    strength: np.ndarray


def draw(seed: int, time: float, *, founders: int = 200, spread: float = 0.0) -> Colonists:
    """The colonists of one run of the published model."""
    random = np.random.default_rng(seed)
    arrivals = np.cumsum(random.exponential(1 / 0.004, int(0.004 * time) + 100))
    arrivals = arrivals[arrivals < time / 2]
    count = founders + len(arrivals)
    return Colonists(
        np.append(np.zeros(founders), arrivals),
        random.random(count),
        np.append(random.uniform(1, 3, founders), np.full(len(arrivals), 2.0)),
        0.1 * (1 + spread * random.uniform(-1, 1, count)),
    )


@compiled
def _slopes(effect: np.ndarray, abundance: np.ndarray, living: int, slope: np.ndarray) -> None:
    for i in range(living):
        pressure = 0.0
        for j in range(living):
            pressure += effect[i, j] * abundance[j]
        slope[i] = abundance[i] * (1 - pressure)


@compiled
def survivors(
    colonists: Colonists,
    time: float,
    step: float,
    exponent: float,
    reach: float = 0.1,
    self_limitation: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Which colonists are alive at `time`, by index, and their abundances."""
    total = len(colonists.time)
    room = min(total, 512)
    who = np.zeros(room, np.int64)
    abundance, trial = np.zeros(room), np.zeros(room)
    early, late = np.zeros(room), np.zeros(room)
    # An odd number of cache lines to a row keeps the rows from evicting each other.
    effect = np.zeros((room, 16 * (room // 16) + 24))
    living, now = 0, 0.0
    for new in range(total + 1):
        stop = colonists.time[new] if new < total else time
        while now < stop:
            # Crowded founders are stiff.
            h = min(step / 50 if now <= 20 else step, stop - now)
            _slopes(effect, abundance, living, early)
            for i in range(living):
                trial[i] = abundance[i] + h * early[i]
            _slopes(effect, trial, living, late)
            lowest = 1.0
            for i in range(living):
                abundance[i] += h / 2 * (early[i] + late[i])
                lowest = min(lowest, abundance[i])
            now += h
            if lowest < 1:
                for i in range(living - 1, -1, -1):
                    if abundance[i] < 1:
                        living -= 1
                        who[i], abundance[i] = who[living], abundance[living]
                        for j in range(living + 1):
                            effect[i, j] = effect[living, j]
                        for j in range(living + 1):
                            effect[j, i] = effect[j, living]
        if new < total:
            if living == room:
                raise ValueError("More than 512 species are alive.")
            who[living], abundance[living] = new, colonists.abundance[new]
            for j in range(living + 1):
                gap = abs(colonists.position[new] - colonists.position[who[j]])
                overlap = np.exp(-((min(gap, 1 - gap) / reach) ** exponent))
                overlap += self_limitation if j == living else 0.0
                effect[living, j] = colonists.strength[new] * overlap
                effect[j, living] = colonists.strength[who[j]] * overlap
            living += 1
    return who[:living].copy(), abundance[:living].copy()


def richness(exponent: float, runs: int, step: float) -> list[int]:
    """The final richness of runs 0, 1, … to t = 1e5, computed on all cores."""

    def run(seed: int) -> int:
        return len(survivors(draw(seed, 1e5), 1e5, step, float(exponent))[0])

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(run, range(runs)))


if __name__ == "__main__":
    count, *exponents = sys.argv[1:]
    print(np.mean([richness(float(exponent), int(count), 0.5) for exponent in exponents]))
