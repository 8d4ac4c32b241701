"""Assembly as one would first write it: `diffeqsolve` with Tsit5, inside `scan`, on 256 slots.

It removes the rare only between solves, which is cheaper than lvjax's rule. It prints the time
of one run on one core, without the compilation.
"""

import sys
import time

import compiled
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SLOTS, FOUNDERS, EVENTS, END = 256, 200, 512, 1e5


def events(seed: int) -> tuple[np.ndarray, ...]:
    """The founders' positions and abundances; then each event's time, position and size."""
    times, position, abundance, _ = compiled.draw(seed, END)
    # Stops with no arrival let the founders thin out.
    stops = np.append(np.geomspace(1e-3, 10, EVENTS - len(times) + FOUNDERS - 1), END)
    order = np.argsort(np.append(times[FOUNDERS:], stops))
    columns = (
        np.append(times[FOUNDERS:], stops),
        *(np.append(column[FOUNDERS:], 0 * stops) for column in (position, abundance)),
    )
    start = (np.pad(column[:FOUNDERS], (0, SLOTS - FOUNDERS)) for column in (position, abundance))
    return *start, *(column[order] for column in columns)


@jax.jit
def richness(exponent: float, position: Array, abundance: Array, *arrivals: Array) -> Array:
    def advance(state: tuple, event: tuple) -> tuple[tuple, None]:
        (now, position, abundance), (stop, place, size) = state, event
        gap = jnp.abs(position[:, None] - position)
        overlap = jnp.exp(-((jnp.minimum(gap, 1 - gap) / 0.1) ** exponent))
        abundance = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, n, _: n * (1 - 0.1 * overlap @ n)),
            diffrax.Tsit5(),
            now,
            stop,
            None,
            abundance,
            stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-6),
            max_steps=None,
        ).ys[0]
        abundance = jnp.where(abundance < 1, 0, abundance)
        free = jnp.argmin(abundance)
        return (stop, position.at[free].set(place), abundance.at[free].add(size)), None

    return (jax.lax.scan(advance, (0.0, position, abundance), arrivals)[0][2] > 0).sum()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count, *exponents = map(int, sys.argv[1:])
    program = richness.lower(1.0, *events(0)).compile()
    for exponent in exponents:
        start = time.perf_counter()
        found = [int(program(float(exponent), *events(seed))) for seed in range(count)]
        seconds = (time.perf_counter() - start) / count
        print(f"Plain diffrax at σ = {exponent}: {seconds:.2f} s a run; richness {found}")
