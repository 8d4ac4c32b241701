"""What is read from a program's operations is right, also where JAX's internals have changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lvjax.programs import _degrees, has_own_factor, ignores_argument, trace

A = np.array([[1.0, 0.5], [0.2, 1.0]])
DEGREES = {
    "affine": (lambda t, n: 2.0 - A @ n, (0, 1)),
    "quadratic": (lambda t, n: (n - 0.2) * (1.0 - n), (0, 2)),
    "quadratic, in a call": (lambda t, n: jax.jit(lambda n: n * (A @ n))(n), (0, 2)),
    "squared": (lambda t, n: t**2 - jnp.square(n), (2, 2)),
    "cubic": (lambda t, n: n * n**2, (0, 3)),
    "forced": (lambda t, n: jnp.sin(t) - 0.5 * n, (3, 1)),
    "switched": (lambda t, n: jnp.where(t < 1.5, 1.0, 2.0) - n, (3, 1)),
    "constant": (lambda t, n: jnp.asarray(A[0]), (0, 0)),
}


@pytest.mark.parametrize("name", DEGREES)
def test_degrees(name):
    function, expected = DEGREES[name]
    program, _ = trace(function, (), (2,))
    assert (program.degree(0), program.degree(1)) == expected


@pytest.mark.parametrize("misread", [0, 1])
def test_a_misreading_is_caught_by_the_numbers(misread, monkeypatch):
    monkeypatch.setattr(_degrees, "_degrees", lambda *_: [misread])
    _degrees.degree_in.cache_clear()
    assert trace(lambda n: (n - 0.2) * (1.0 - n / 1e9), (2,))[0].degree(0) == 3
    assert trace(lambda n: 1.0 - n, (2,))[0].degree(0) == (1 if misread else 3)
    assert not ignores_argument(lambda t: jnp.where(t < 500.0, 1.0, 2.0))
    _degrees.degree_in.cache_clear()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, n: n * (1 - A @ n) / 3, True),
        (lambda t, n: 2 * n - n**2 - n * n[::-1], True),
        (lambda t, n: jnp.array([n[0] - n[0] * n[1], jnp.sin(t) * n[1] * n[0]]), True),
        (lambda t, n: jnp.where(t < 9.0, n, -n).at[0].add(n[0] * n[1]), True),
        (lambda t, n: n * (1 - n) + 0.0, False),  # that number is a constant, and may change
        (lambda t, n: n * (1 - n) + n[::-1] - n, False),
        (lambda t, n: A @ n, False),
        (lambda t, n: jnp.where(t < 900.0, n, 1.0), False),
        (lambda t, n: n[jnp.array([0, 0])], False),
        (lambda t, n: n[jnp.arange(2) - (t > 900.0)], False),
    ],
)
def test_whether_each_species_is_a_factor_of_its_rate(function, expected):
    assert has_own_factor(trace(function, (), (2,)), (), 2) == expected
