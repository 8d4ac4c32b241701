"""Runs and gradients within a user's own `jit`, against the same written with diffrax alone.

Run it when idle. Times are CPU time: the first call, with tracing and compiling, and a later one.
"""

import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lvjax as lv

jax.config.update("jax_enable_x64", True)
SNAPSHOTS = np.arange(21.0)
Solve = Callable[[Array, Array, Array], Any]


def with_lvjax(growth: Array, effects: Array, start: Array) -> Any:
    return lv.simulate(lv.Community(growth, effects), start, time=20, snapshots=SNAPSHOTS).abundance


def with_diffrax(growth: Array, effects: Array, start: Array) -> Any:
    logs = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: growth + effects @ jnp.exp(y)),
        diffrax.Tsit5(),
        t0=0,
        t1=20,
        dt0=None,
        y0=jnp.log(start),
        saveat=diffrax.SaveAt(ts=SNAPSHOTS),
        stepsize_controller=diffrax.PIDController(rtol=0, atol=1e-8),
    ).ys
    return jnp.exp(jnp.asarray(logs))


def timed(solve: Solve, species: int, members: int, *, slopes: bool) -> tuple[Any, float, float]:
    """The results, and the seconds of the first call and of the best later one."""
    rng = np.random.default_rng(0)
    effects = -np.eye(species) - 1.2 / species * rng.random((members, species, species))
    given = (
        0.5 + rng.random((members, species)),
        effects,
        0.02 + 0.18 * rng.random(effects.shape[:2]),
    )
    given = [jnp.asarray(each if members > 1 else each[0]) for each in given]
    job = jax.grad(lambda *x: ((solve(*x) - 0.3) ** 2).sum(), (0, 1)) if slopes else solve
    program, times = jax.jit(jax.vmap(job) if members > 1 else job), []
    for _ in range(6 if members > 1 else 50):
        start = time.process_time()
        jax.block_until_ready(program(*given))
        times.append(time.process_time() - start)
    return program(*given), times[0], min(times[1:])


if __name__ == "__main__":
    for species, members, slopes in (
        (2, 10_000, False),
        (2, 1, True),
        (2, 1000, True),
        (50, 1, True),
    ):
        theirs, ours = (
            timed(x, species, members, slopes=slopes) for x in (with_diffrax, with_lvjax)
        )
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-5), ours[0], theirs[0])
        print(
            f"{members:,} {'gradients' if slopes else 'runs'} of {species} species: "
            f"first {ours[1]:.1f} s against {theirs[1]:.1f}; "
            f"later {1e3 * ours[2]:.2f} ms against {1e3 * theirs[2]:.2f}"
        )
