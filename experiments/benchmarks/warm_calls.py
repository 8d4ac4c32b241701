"""The time of a call whose program is already compiled. Run it when idle."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

import lvjax as lv

lv.setup()


class Own(lv.Model):
    mortality: float

    def f(self, t: Any, n: Array) -> Array:
        eaten = 1 / (0.3 + n[0])
        return jnp.array([1 - n[0] - eaten * n[1], eaten * n[0] - self.mortality])


class Learned(lv.Model):
    network: eqx.nn.MLP

    def f(self, t: Any, n: Array) -> Array:
        return self.network(n) - n


def pair() -> lv.Competition:
    return lv.Competition([1, 0.8], [100, 80], alpha=[[1, 0.5], [0.6, 1]])


def run(model: lv.Model) -> Callable[[], Any]:
    return lambda: lv.simulate(model, [0.5, 0.5], time=20)


MODELS = {
    "built-in": pair(),
    "scheduled": lv.Scheduled(pair(), {"harvest.1": lv.Schedule([0, 10], [0, 0.5])}),
    "formulas": lv.Equations({"x": "x * (1 - x - a * y)", "y": "y * (x - y)"}, {"a": 0.5}),
    "own class": Own(0.7),
    "network": Learned(eqx.nn.MLP(2, 2, 16, 2, jax.nn.softplus, key=jax.random.key(0))),
}
SPACES = {name: lv.Spatial(MODELS[name], 8, length=64) for name in ("built-in", "own class")}
CALLS = {
    **{f"simulate, {name}": run(model) for name, model in MODELS.items()},
    "equilibria, built-in": lambda: lv.equilibria(pair()),
    "equilibria, own class": lambda: lv.equilibria(Own(0.7)),
    "spread, built-in": lambda: lv.spread(SPACES["built-in"], 0.5, time=1),
    "spread, own class": lambda: lv.spread(SPACES["own class"], 0.5, time=1),
    "dispersion": lambda: lv.dispersion(SPACES["built-in"]),
    "assemble": lambda: lv.assemble(lv.Niche(), jax.random.key(0), time=10, founders=10),
}


def milliseconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return 1e3 * (time.perf_counter() - start)


if __name__ == "__main__":
    for name, call in CALLS.items():
        times = [milliseconds(call) for _ in range(41)][1:]
        print(f"{name:24}{statistics.median(times):8.1f} ms", flush=True)
