"""A kind of run that lvjax has never heard of, in one file: Ricker's map, in whole generations."""

from pathlib import Path
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import lvjax as lv
from lvjax import kinds
from lvjax.kinds._settings import Schema, declare, table_values
from lvjax.solving import Job, Result, Status


class Ricker(eqx.Module):
    growth: np.ndarray = eqx.field(converter=lambda value: np.asarray(value, float))


class Census(Result):
    size: np.ndarray
    status: Status

    def _batch(self):
        return self.size.shape


class Generations(Job):
    model: Ricker
    time: int = eqx.field(static=True)
    snapshots = ()
    stored_numbers = 1

    def __call__(self, key):
        def step(_, n):
            return n * jnp.exp(self.model.growth * (1 - n))

        size = jax.lax.fori_loop(0, self.time, step, 0.1)
        return Census(size, Status(jnp.asarray(self.time, float), jnp.int32(0), jnp.int32(0)))


def iterate(model, *, time):
    return Generations(model, time)(None)


class Discrete(kinds.Kind):
    schemas: ClassVar = {
        "ricker": Schema({"parameters": declare("growth"), "run": declare("time")})
    }
    model_class, verb = Ricker, staticmethod(iterate)

    def job_in(self, schema, settings, *, history, alone):
        return self.job(
            Ricker(**table_values(settings, "parameters")), **table_values(settings, "run")
        )

    def job(self, model, **arguments):
        return Generations(model, **arguments)

    def states(self, result, cases):
        return ({"size": size} for size in result.size.ravel().tolist())

    def columns(self, result, at):
        return {"run": at.run, "size": result.size[at.member]}

    def add_variables(self, data, members, result):
        data["size"] = members, result.size

    def summary(self, result, cases):
        yield f"The largest has {result.size.max():.4f}."

    def draw(self, figure, result, shown, model):
        figure.add_subplot().plot(*shown.values(), result.size, gid="census")


@pytest.fixture(autouse=True)
def registered():
    kinds.KINDS.append(Discrete())
    yield
    kinds.KINDS.pop()


GROWTH = np.array([0.5, 2.3])
THIRD = 0.1
for _ in range(3):
    THIRD = THIRD * np.exp(GROWTH * (1 - THIRD))


def test_the_command_runs_sweeps_saves_and_draws_it(lvjax):
    Path("r.toml").write_text('model = "ricker"\nrun.time = 3\nsweep.growth = [0.5, 2.3]')
    runs = lvjax("run r.toml --json --out r.nc --plot r.svg").json["runs"]
    assert_allclose([run["size"] for run in runs], THIRD)
    assert_allclose(xr.load_dataset("r.nc")["size"].sel(run=0, growth=GROWTH), THIRD)
    assert 'id="census"' in Path("r.svg").read_text()
    assert f"The largest has {THIRD.max():.4f}." in lvjax("run r.nc --out r.csv").out
    assert_allclose(pd.read_csv("r.csv")["size"], THIRD)
    assert "Did you mean 'growth'" in lvjax("run r.toml --set grwth=1").err
    assert "use lvjax run" in lvjax("analyze r.toml").err


def test_python_sweeps_it():
    assert_allclose(lv.sweep(Ricker(1), over={"growth": GROWTH}, time=3)["size"][:, 0], THIRD)
