"""What a closed axis, a growth rate that varies, and mutation cost in the assembly loop.

The time of a run depends on its richness and its arrivals. So each variant is set beside the
default model, at the strength for which that holds as many species through the run. Times are warm,
and of the CPU.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import lvjax as lv

jax.config.update("jax_enable_x64", True)
KERNEL, PEAK = lv.kernels.Exponential(0.1), "exp(-((x - 0.5) / 0.5)^2)"
VARIANTS = {
    "closed": ({"boundary": "closed"}, None),
    "closed, with a peak": ({"boundary": "closed", "growth": PEAK}, None),
    "mutation": ({}, 0.05),
    "all three": ({"boundary": "closed", "growth": PEAK}, 0.05),
    "all three, by a table": (
        {
            "boundary": "closed",
            "growth": lambda x: jnp.interp(x, *jnp.array([[0, 0.5, 1], [0.4, 1, 0.4]])),
        },
        0.05,
    ),
}


def run(model: lv.Niche, mutation: float | None, runs: int = 64, **options: Any) -> lv.Assembly:
    immigration = lv.Immigration(mutation=mutation)
    return lv.ensemble(model, runs=runs, time=1e5, immigration=immigration, **options)


def richness(model: lv.Niche, mutation: float | None = None) -> float:
    """The mean while species arrive."""
    return run(model, mutation, 16, snapshots=np.linspace(1e3, 5e4, 8)).snapshots.richness.mean()


def seconds(model: lv.Niche, mutation: float | None = None) -> float:
    times = []
    for _ in range(4):
        start = time.process_time()
        run(model, mutation)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    print("variant                richness  default's  seconds  default's  ratio")
    for name, (options, mutation) in VARIANTS.items():
        model = lv.Niche(KERNEL, **options)
        held = richness(model, mutation)
        strength = brentq(
            lambda a, held=held: richness(lv.Niche(KERNEL, a)) - held, 0.05, 0.3, xtol=1e-3
        )
        plain = lv.Niche(KERNEL, strength)
        ours, default = seconds(model, mutation), seconds(plain)
        print(
            f"{name:23}{held:8.1f}{richness(plain):11.1f}"
            f"{ours:9.2f}{default:11.2f}{ours / default:7.2f}",
            flush=True,
        )
