"""Telling whether two processes hold the same function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lvjax.programs import describe, trace

K = np.array([0.1, 1e6])


def code(function):
    return describe(trace(function, (2,)))


def nested(k):
    return lambda n: jax.lax.cond(n[0] > 9, jax.jit(lambda n: n / k), lambda n: n, n)


def noise(seed):
    return jax.random.normal(jax.random.key(seed), (2,))


def with_slope(slope, way="defjvp"):
    function = jax.custom_vjp(jnp.sin) if way == "defvjp" else jax.custom_jvp(jnp.sin)
    if way == "defjvp":
        function.defjvp(lambda values, changes: (function(*values), slope * changes[0]))
    elif way == "defjvps":
        function.defjvps(lambda change, *_: slope * change)
    else:
        function.defvjp(lambda n: (jnp.sin(n), None), lambda _, weight: (slope * weight,))
    return function


def with_curvature(curvature):
    """Only the second derivative differs."""
    function, slope = jax.custom_jvp(jnp.sin), with_slope(curvature)
    function.defjvp(lambda values, changes: (jnp.sin(*values), slope(*values) * changes[0]))
    return function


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
        (lambda n: jnp.split(n, [1])[0].sum(), lambda n: jnp.split(n, [2])[0].sum()),
        (lambda n: jnp.fft.fft(n).real, lambda n: jnp.fft.ifft(n).real),
        (lambda n: n.at[2].get(mode="clip"), lambda n: n.at[2].get(mode="fill")),
        (lambda n: n * noise(0), lambda n: n * noise(1)),
        (with_slope(1.0), with_slope(2.0)),
        (with_slope(1.0, "defjvps"), with_slope(2.0, "defjvps")),
        (with_slope(1.0, "defvjp"), with_slope(2.0, "defvjp")),
        (with_curvature(1.0), with_curvature(2.0)),
    ],
)
def test_any_edit_shows(one, other):
    assert code(one).agrees_with(code(lambda n: one(n)))
    assert not code(one).agrees_with(code(other))


@pytest.mark.parametrize("family", [nested, lambda k: lambda n: n * jnp.asarray(k[0])])
def test_rounding_is_no_edit_unless_it_is_to_32_bits(family):
    assert code(family(K)).agrees_with(code(family(np.nextafter(K, 1))))
    assert not code(family(K)).agrees_with(code(family(K.astype(np.float32))))


def test_a_program_is_the_same_for_new_constants_but_not_for_a_bit_within_a_call():
    def program(function):
        return trace(function, (2,)).program

    def within(k):
        return jax.jit(lambda n: n / k)

    assert program(lambda n: K * n + 1.5) == program(lambda n: (2 * K) * n + 2.5)
    assert program(within(0.1)) == program(within(0.1))
    assert program(within(0.1)) != program(within(np.nextafter(0.1, 1)))
    assert program(lambda n: n.astype("float32") ** 2) != program(lambda n: n**2)


def test_a_constant_is_not_an_argument():
    closed, given = trace(lambda n: K * n, (2,)), trace(lambda k, n: k * n, (2,), (2,))
    assert closed.program != given.program


COMMON = {
    "activations": lambda n: (
        jax.nn.softplus(n) + jax.nn.relu(n) + jax.nn.gelu(n) + jax.nn.softmax(n) + jax.nn.silu(n)
    ),
    "special": lambda n: jax.scipy.special.gammaln(n) + jax.scipy.special.xlogy(n, n),
    "matrices": lambda n: jnp.linalg.solve(jnp.diag(n), n) + jax.scipy.linalg.expm(jnp.diag(n))[0],
    "indices": lambda n: jnp.sort(n).at[jnp.argmax(n)].add(1) + jnp.interp(n, K, K) + n.cumsum(),
    "waves": lambda n: jnp.fft.irfft(jnp.fft.rfft(n), 2) + jnp.convolve(n, n, "same"),
    "loops": lambda n: jax.lax.fori_loop(0, 3, lambda i, n: n / 2, jax.checkpoint(jnp.sin)(n)),
    "chance": lambda n: n * noise(0),
    "a network": eqx.nn.MLP(2, 2, 4, 2, jax.nn.softplus, key=jax.random.key(0)),
    "under filter_jit": eqx.filter_jit(eqx.nn.LayerNorm(2)),
}


@pytest.mark.parametrize("name", COMMON)
def test_common_code_is_covered(name):
    first, second = (trace(COMMON[name], (2,)) for _ in range(2))
    assert first.program == second.program
    assert first.program.unseen == ()
    np.testing.assert_allclose(first(K), COMMON[name](K), rtol=1e-12)
