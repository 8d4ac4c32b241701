"""Lowers every verb that can be traced for one kind of accelerator, and prints what is amiss.

It has the precision that `setup` gives there. It is a process of its own, since it has JAX name
that device as its own.
"""

import contextlib
import json
import re
import sys
import warnings
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from test_every_derivative import CASES
from user_models import may_leonard, pair

import lvjax as lv
from lvjax.compiling import tuned_jit
from lvjax.ensembles._compute import run_members
from lvjax.fitting._problem import linear_paths, paths
from lvjax.sweeps._ensemble import members_of

DEVICE = sys.argv[1]
lv.setup(tuned_for=DEVICE)
jax.default_backend = lambda: DEVICE
# A callback runs on the host, and JAX cannot lower the call without the device itself.
jax.pure_callback = lambda _, shapes, *args, **options: jax.tree.map(jax.numpy.zeros_like, shapes)
warnings.simplefilter("ignore", RuntimeWarning)
KEY = jax.random.key(0)
BATCH = members_of(pair(), 1, {"alpha": [0.1, 0.2]}, 1, 0, {"time": 1}).batches[0]


def chunk(x):
    rows = [x * np.ones(2)], np.zeros(2, np.uint32), np.zeros(2, np.uint32)
    return tuned_jit(run_members)(BATCH.job, BATCH.entries, rows)


def misfit_of_a_fit():
    """A fit runs its own loops, around this program."""
    stop = mock.Mock(side_effect=InterruptedError)
    with (
        mock.patch.object(paths, "jacobians_and_paths", stop),
        contextlib.suppress(InterruptedError),
    ):
        lv.fit(lv.Competition, np.arange(2.0, 18).reshape(8, 2), time=range(8), starts=2)
    *given, lanes, starts, gains = stop.call_args.args
    return lambda x: paths.jacobians_and_paths(*given, x * lanes, starts, gains)


def cultures(x):
    ones, time = np.ones((2, 3, 4)), np.arange(6.0).reshape(2, 3)
    timeline = paths.Timeline(time, ones[..., :2], ones > 0, ones, ones, ones, ones)
    block = linear_paths.CultureBatch(
        -x * np.ones((2, 4, 6)), ones[:, 0], timeline, 3, 0.0, 1e-4, 99
    )
    return linear_paths.paths_and_jacobians(jax.tree.map(jax.numpy.asarray, block))


def seasonal(x, supply=None):
    model = lv.Competition([1, 0.8], [100, 80], alpha=[[1, x], [0.6, 1]], supply=supply)
    return lv.Scheduled(model, {"harvest.1": lv.Schedule([0, 1, 2], [0, 0.3, 0])}, period=2)


def switched(x):
    formulas = {"n": "n * (1 - n - a * (n > z))", "z": "0.5 - n - z"}
    return lv.simulate(lv.Equations(formulas, {"a": x}, signed=["z"]), [0.1, -1], time=5)


def mutants(x):
    options = {"founders": 8, "immigration": lv.Immigration(mutation=0.01), "snapshots": 2}
    return lv.assemble(
        lv.Niche(strength=x, growth="1 + x"), KEY, time=1e3, max_species=16, **options
    )


# Those that the cases of `test_every_derivative` leave out.
VERBS = {
    "the gradient of simulate": jax.grad(lambda x: lv.simulate(pair(x), 1, time=1).final[0]),
    "simulate, with seasons and an inflow": lambda x: lv.simulate(seasonal(x, 0.1), 0, time=5),
    "simulate, with a switch and a signed variable": switched,
    "assemble": mutants,
    "spread, in a plane with seasons and an inflow": lambda x: lv.spread(
        lv.Spatial(seasonal(x, 0.1), 3, length=(16, 16), boundary="reflecting"), 1, time=5
    ),
    "ensemble": chunk,
    "equilibria of three": lambda x: lv.equilibria(may_leonard(x, 0.3)),
    "equilibria, with seasons": lambda x: lv.equilibria(seasonal(x)),
    "invasion_rates, with seasons": lambda x: lv.invasion_rates(seasonal(x)),
    "limit_cycle, with seasons": lambda x: lv.limit_cycle(seasonal(x), 50, time=20),
    "lyapunov, with seasons and an inflow": lambda x: lv.lyapunov(seasonal(x, 0.1), 1, time=10),
}
FAULTS = r"lapack\w+|xla_cpu\w+|dot_general(?!.*HIGHEST)"


def lower(name, function, args, lacking):
    traced = jax.jit(lambda *x: eqx.filter(function(*x), eqx.is_array)).trace(*args)
    text = traced.lower(lowering_platforms=("tpu" if DEVICE == "tpu" else "cuda",)).as_text()
    faults = re.findall(f"{FAULTS}|{lacking}" if DEVICE == "tpu" else FAULTS, text)
    print(json.dumps([name, sorted(set(faults)), "f64" in text]))


for name, verb in VERBS.items():
    lower(name, verb, [0.5], "f64")
for name, case in CASES.items():
    lower(name, case.function, case.points[0], "f64")
# A fit always has 64 bits, so on a TPU it may hold nothing but arithmetic.
with jax.enable_x64(True):
    for name, verb in {"fit": misfit_of_a_fit(), "a fit of many cultures": cultures}.items():
        lower(name, verb, [0.5], r"custom_call|complex|fft|triangular_solve|cholesky")
