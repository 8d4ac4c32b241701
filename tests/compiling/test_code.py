"""Telling whether two processes hold the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lvjax.compiling import code_of

K = np.array([0.1, 1e6])


def code(function):
    return code_of(function, jnp.zeros(2))


def nested(k):
    return lambda n: jax.lax.cond(n[0] > 9, jax.jit(lambda n: n / k), lambda n: n, n)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda n: n[0] - n[1], lambda n: n[1] - n[0]),
        (lambda n: n**2, lambda n: n**3),
        (lambda n: jnp.sin(n), lambda n: jnp.cos(n)),
        (lambda n: n / 1e6, lambda n: n / (1e6 + 1)),
        (lambda n: n * 1e-30, lambda n: n * 2e-30),
        (lambda n: n[np.array([0, 1])], lambda n: n[np.array([1, 0])]),
        (nested(K), nested(K * [1.001, 1])),
    ],
)
def test_any_edit_shows(one, other):
    assert code(one).agrees_with(code(lambda n: one(n)))
    assert not code(one).agrees_with(code(other))


@pytest.mark.parametrize("rounded", [np.nextafter(K, 1), K.astype(np.float32)])
@pytest.mark.parametrize("family", [nested, lambda k: lambda n: n * jnp.asarray(k[0])])
def test_rounding_changes_only_the_digest(family, rounded):
    one, other = code(family(K)), code(family(rounded))
    assert one.agrees_with(other)
    assert one.digest() != other.digest()
