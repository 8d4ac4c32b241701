"""Assembly and fields within a user's own `jit` and `vmap`, against `ensemble`. Run it when idle.

Every time is taken after compilation, and is the best of three.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import lvjax as lv

lv.setup()
NICHE = lv.Niche(lv.kernels.Stretched(2))
PAIR = lv.Competition(alpha=[[1, 0.6], [0.9, 1]])
FIELDS = {
    "16 lines": (16, 2000, lv.Spatial(PAIR, [25, 15])),
    "16 lines, by FFT": (16, 2000, lv.Spatial(PAIR, [25, 15], kernel=lv.kernels.Stretched(4))),
    "4 planes": (4, 200, lv.Spatial(PAIR, [25, 15], length=(128, 128))),
}
START = lv.Profile(0.5, noise=0.01)


def best(call: Callable[[], Any]) -> tuple[float, float]:
    """Seconds on the clock, and of all cores together."""
    times = []
    for _ in range(4):
        clock, cores = time.perf_counter(), time.process_time()
        jax.block_until_ready(call())
        times.append((time.perf_counter() - clock, time.process_time() - cores))
    return min(times[1:])


def compare(name: str, runs: int, one: Callable[..., Any], many: Callable[[int], Any]) -> None:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jax.numpy.arange(runs))
    mapped = jax.jit(jax.vmap(one))
    (clock, cores), (own_clock, own_cores) = best(lambda: many(runs)), best(lambda: mapped(keys))
    print(
        f"{name}: ensemble {clock:.2f} s, jit of vmap {own_clock:.2f} s: {own_clock / clock:.2f} "
        f"times as long, with {own_cores / cores:.2f} times the work"
    )


def mean_of_one(space: lv.Spatial, end: float, key: jax.Array) -> Any:
    return lv.spread(space, START, time=end, key=key).mean


def means_of_many(space: lv.Spatial, end: float, runs: int) -> Any:
    return lv.ensemble(space, START, time=end, runs=runs).mean


if __name__ == "__main__":
    compare(
        "128 assemblies",
        128,
        lambda key: lv.assemble(NICHE, key, time=1e5).richness,
        lambda runs: lv.ensemble(NICHE, time=1e5, runs=runs).richness,
    )
    for name, (count, end, space) in FIELDS.items():
        compare(name, count, partial(mean_of_one, space, end), partial(means_of_many, space, end))
