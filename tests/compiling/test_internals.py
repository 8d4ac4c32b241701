"""What leans on JAX's internals gives the right answer, also where they have changed."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lvjax.compiling import _program, ignores, trace

A = np.array([[1.0, 0.5], [0.2, 1.0]])
DEGREES = {
    "affine": (lambda t, n: 2.0 - A @ n, (0, 1)),
    "quadratic": (lambda t, n: (n - 0.2) * (1.0 - n), (0, 2)),
    "quadratic, in a call": (lambda t, n: jax.jit(lambda n: n * (A @ n))(n), (0, 2)),
    "forced": (lambda t, n: jnp.sin(t) - 0.5 * n, (2, 1)),
    "switched": (lambda t, n: jnp.where(t < 1.5, 1.0, 2.0) - n, (2, 1)),
    "constant": (lambda t, n: jnp.asarray(A[0]), (0, 0)),
}


@pytest.mark.parametrize("name", DEGREES)
def test_degrees(name):
    function, expected = DEGREES[name]
    program, _ = trace(function, (), (2,))
    assert (program.degree(0), program.degree(1)) == expected


@pytest.mark.parametrize("misread", [0, 1])
def test_a_misreading_is_caught_by_the_numbers(misread, monkeypatch):
    monkeypatch.setattr(_program, "_degrees", lambda *_: [misread])
    _program._confirmed_degree.cache_clear()
    assert trace(lambda n: (n - 0.2) * (1.0 - n / 1e9), (2,))[0].degree(0) == 2
    assert trace(lambda n: 1.0 - n, (2,))[0].degree(0) == 2 - misread
    assert not ignores(lambda t: jnp.where(t < 500.0, 1.0, 2.0))
    _program._confirmed_degree.cache_clear()


@pytest.mark.parametrize(
    "change",
    [
        "_xla._OPTIONS['xla_gone'] = True",
        "_xla._FOR_ONE_KERNEL = {'xla_gone': ''}",
        "sys.modules['jax.experimental.xla_metadata'] = None",
    ],
    ids=["an option", "the option for one kernel", "tags"],
)
def test_a_refused_hint_costs_no_answer(change):
    code = f"""
import sys, jax, numpy, lvjax as lv
from lvjax.compiling import _xla
jax.config.update("jax_enable_x64", True)
{change}
space = lv.Spatial(lv.Competition(alpha=0, species=["u"]), 3, length=16)
mean = lv.spread(space, 0.5, time=1).mean
numpy.testing.assert_allclose(mean, 1 / (1 + numpy.exp(-1)), rtol=1e-5)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
