"""Lowers every jitted verb for accelerators, in 32-bit floats, and prints what is amiss.

It is a process of its own, because JAX would otherwise reuse what it traced for the CPU.
"""

import contextlib
import json
import re
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from user_models import may_leonard, pair, rivals_in_space

import lvjax as lv
from lvjax.compiling import tuned_jit
from lvjax.ensembles._compute import run_members
from lvjax.fitting import _linear_paths, _paths
from lvjax.sweeps._ensemble import members_of

jax.default_backend = lambda: "gpu"
KEY = jax.random.key(0)
BATCH = members_of(pair(), 1, {"alpha": [0.1, 0.2]}, 1, 0, {"time": 1}).batches[0]


def field(x):
    return rivals_in_space((x, 0.9), [5, 3], length=32)


def chunk(x):
    rows = [x * np.ones(2)], np.zeros(2, np.uint32), np.zeros(2, np.uint32)
    return tuned_jit(run_members)(BATCH.job, BATCH.entries, rows)


def residents(x):
    return lv.Residents(0, x * np.ones(2), np.ones(2), np.ones(2), np.arange(2))


def misfit_of_a_fit():
    """A fit runs its own loops, around this program."""
    stop = mock.Mock(side_effect=InterruptedError)
    with mock.patch.object(_paths, "slopes_and_paths", stop), contextlib.suppress(InterruptedError):
        lv.fit(lv.Competition, np.arange(2.0, 18).reshape(8, 2), time=range(8), starts=2)
    *given, lanes, starts, gains = stop.call_args.args
    return lambda x: _paths.slopes_and_paths(*given, x * lanes, starts, gains)


def cultures(x):
    ones, time = np.ones((2, 3, 4)), np.arange(6.0).reshape(2, 3)
    timeline = _paths.Timeline(time, ones[..., :2], ones > 0, ones, ones, ones, ones)
    block = _linear_paths.Block(-x * np.ones((2, 4, 6)), ones[:, 0], timeline, 3, 0.0, 1e-4, 99)
    return _linear_paths.paths_and_slopes.__wrapped__(jax.tree.map(jax.numpy.asarray, block))


VERBS = {
    "simulate": lambda x: lv.simulate(pair(x), 1, time=1, extinction_threshold=1e-3),
    "simulate, with noise": lambda x: lv.simulate(pair(x), 1, time=1, noise=0.1, key=KEY),
    "the gradient of simulate": jax.grad(lambda x: lv.simulate(pair(x), 1, time=1).final[0]),
    "assemble": lambda x: lv.assemble(
        lv.Niche(strength=x), KEY, time=1e3, founders=8, max_species=16
    ),
    "measures": lambda x: lv.measures.structure_function(residents(x)),
    "estimates": lambda x: lv.estimates.fastest_wavenumber(lv.Niche(lv.kernels.Stretched(4, x))),
    "fit": misfit_of_a_fit(),
    "a fit of many cultures": cultures,
    "spread": lambda x: lv.spread(field(x), lv.Profile(1, noise=0.1), time=1, key=KEY),
    "ensemble": chunk,
    "equilibria": lambda x: lv.equilibria(may_leonard(x, 0.3)),
    "invasion_rates": lambda x: lv.invasion_rates(pair(x), [100, 0], time=10),
    "regime": lambda x: lv.regime(pair(x)),
    "regime_map": lambda x: lv.regime_map(lambda a, b: pair(a * x, b), [0, 1], [0, 1]),
    "bifurcations": lambda x: lv.bifurcations(lambda a: pair(a, x), 0, 2).value,
    "dispersion": lambda x: lv.dispersion(field(x), [0.5, 0.5]),
    "limit_cycle": lambda x: lv.limit_cycle(lv.HollingTanner(x, 0.05, 0.25), 0.5, time=200),
    "lyapunov": lambda x: lv.lyapunov(pair(x), 1, time=10),
}

for name, verb in VERBS.items():
    traced = jax.jit(lambda x, verb=verb: eqx.filter(verb(x), eqx.is_array)).trace(0.5)
    for platform in ("tpu", "cuda"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        faults = re.findall(r"lapack\w+|xla_cpu\w+|dot_general(?!.*HIGHEST)", text)
        print(json.dumps([name, platform, sorted(set(faults))]))
