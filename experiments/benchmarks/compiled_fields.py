"""The rivals for a map of fields: two nonlocal competitors on 1000 cells, from start 2.

`compiled_fields.py STEP` prints the means of the 41 × 41 map, from Strang splitting compiled by
numba, on all cores. `compiled_fields.py scipy N` solves N cells of it with SciPy's RK45.
"""

import json
import sys
import time

import numba
import numpy as np

Array = np.ndarray
ALPHA, END, CELLS = (0.6, 0.9), 2000.0, 1000
RANGES = np.arange(0, 201, 5)
X = np.arange(CELLS) - 500.0
START = 0.5 + 0.5 * np.cos(2 * np.pi * X / np.array([[100], [200]]))
# Subnormal numbers are slow.
FLOOR = 1e-200
fast = numba.njit(fastmath=True, cache=True, error_model="numpy")


@fast
def running_integrals(u: Array, v: Array, sums: Array) -> None:
    """The trapezoid rule's integrals from cell 0, over three turns of the ring."""
    a = b = 0.0
    first, second = sums[0], sums[1]
    for i in range(CELLS):
        first[CELLS + i], second[CELLS + i] = a + 0.5 * u[i], b + 0.5 * v[i]
        a += u[i]
        b += v[i]
    for row, total in ((first, a), (second, b)):
        before, start = row[CELLS - 200 :], row[CELLS:]
        end, after = row[2 * CELLS - 200 :], row[2 * CELLS :]
        for i in range(200):
            before[i] = end[i] - total
        for i in range(200):
            after[i] = start[i] + total


@fast
def window(z: Array, sums: Array, reach: int, out: Array) -> None:
    if reach == 0:
        for i in range(CELLS):
            out[i] = z[i]
        return
    left, right = sums[CELLS - reach :], sums[CELLS + reach :]
    for i in range(CELLS):
        out[i] = (right[i] - left[i]) * (0.5 / reach)


@fast
def grow(z: Array, own: Array, other: Array, alpha: float, duration: float, out: Array) -> None:
    """exp(x) is taken as P(x / 2) / P(−x / 2), with P a positive parabola."""
    for i in range(CELLS):
        x = duration * (1 - own[i] - alpha * other[i])
        out[i] = z[i] * (12 + x * (x + 6)) / (12 + x * (x - 6))


@fast
def diffuse(z: Array, amount: float, out: Array) -> None:
    middle, right, inner = z[1:], z[2:], out[1:]
    for i in range(CELLS - 2):
        inner[i] = max(middle[i] + amount * (z[i] + right[i] - 2 * middle[i]), FLOOR)
    out[0] = max(z[0] + amount * (z[-1] + z[1] - 2 * z[0]), FLOOR)
    out[-1] = max(z[-1] + amount * (z[-2] + z[0] - 2 * z[-1]), FLOOR)


@fast
def solve(start: Array, reach_u: int, reach_v: int, step: float) -> Array:
    state, moved, stage = start.copy(), np.empty_like(start), np.empty_like(start)
    felt, sums = np.empty_like(start), np.zeros((2, 3 * CELLS))
    for _ in range(round(END / step)):
        for i in range(2):
            diffuse(state[i], step / 2, moved[i])
        for source, duration in ((moved, step / 2), (stage, step)):
            running_integrals(source[0], source[1], sums)
            window(source[0], sums[0], reach_u, felt[0])
            window(source[1], sums[1], reach_v, felt[1])
            for i in range(2):
                grow(moved[i], felt[i], felt[1 - i], ALPHA[i], duration, stage[i])
        for i in range(2):
            diffuse(stage[i], step / 2, state[i])
    return state


@numba.njit(parallel=True, cache=True)
def solve_map(start: Array, ranges: Array, step: float) -> Array:
    count = len(ranges)
    means = np.empty((count * count, 2))
    for cell in numba.prange(count * count):
        final = solve(start, ranges[cell // count], ranges[cell % count], step)
        means[cell, 0], means[cell, 1] = final[0].mean(), final[1].mean()
    return means


def with_scipy(ranges: Array) -> Array:
    from scipy.integrate import solve_ivp

    away, reach = np.abs(np.roll(X, CELLS // 2)), np.array(ranges)[:, None]
    weights = np.clip(reach + 0.5 - away, 0, 1)
    transform = np.fft.rfft(weights / weights.sum(axis=1, keepdims=True))
    effects = np.array([[1, ALPHA[0]], [ALPHA[1], 1]])

    def slope(_: float, flat: Array) -> Array:
        z = flat.reshape(2, CELLS)
        felt = np.fft.irfft(np.fft.rfft(z) * transform)
        return (z * (1 - effects @ felt) + np.roll(z, 1, 1) + np.roll(z, -1, 1) - 2 * z).ravel()

    return solve_ivp(slope, (0, END), START.ravel(), t_eval=[END]).y.reshape(2, -1).mean(axis=1)


if __name__ == "__main__":
    if sys.argv[1] == "scipy":
        sample = np.random.default_rng(0).choice(RANGES, (int(sys.argv[2]), 2))
        began = time.perf_counter()
        for pair in sample:
            with_scipy(pair)
        print((time.perf_counter() - began) / len(sample))
    else:
        print(json.dumps(solve_map(START, RANGES, float(sys.argv[1])).tolist()))
