import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import lvjax as lv
from lvjax import kernels

K = np.array([0, 0.3, 7, 45, 400, 1e4])


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (kernels.Exponential(0.1), 0.2 / (1 + (0.1 * K) ** 2)),
        (kernels.Gaussian(0.1, self_limitation=2), 2 + np.pi**0.5 / 10 * np.exp(-(K**2) / 400)),
        (kernels.TopHat(0.3), 0.6 * np.sinc(0.3 * K / np.pi)),
        (kernels.Custom(lambda x: 1 / (1 + x**2), 0.1), np.pi / 10 * np.exp(-K / 10)),
        (kernels.Custom(lambda x: 1 - x, 0.2, cutoff=1), 0.2 * np.sinc(0.1 * K / np.pi) ** 2),
    ],
)
def test_transforms_match_closed_forms(kernel, expected):
    assert_allclose(kernel.transform(K), expected, atol=1e-8)
    assert kernel.integral() == pytest.approx(expected[0], abs=1e-8)


@pytest.mark.parametrize("exponent", [0.5, 1.3, 2.2, 4, 20])
def test_stretched_transforms_on_a_ring_match_scipy(exponent):
    def g(x):
        return np.exp(-((x / 0.3) ** exponent))

    kernel = kernels.Stretched(exponent, 0.3)
    expected = [2 * quad(g, 0, 0.5, weight="cos", wvar=k, epsabs=1e-11, limit=200)[0] for k in K]
    assert_allclose(kernel(np.array([0, -0.2, 0.35])), g(np.array([0, 0.2, 0.35])))
    assert_allclose(kernel.transform(K, length=1), expected, atol=1e-8)
    assert kernel.transform(0.0) == pytest.approx(float(kernel.integral()), rel=1e-7)


def test_integrals_in_several_dimensions():
    assert kernels.Gaussian(0.1).integral(dimensions=2) == pytest.approx(np.pi / 100)
    assert kernels.Exponential(2).integral(dimensions=3) == pytest.approx(64 * np.pi)
    assert kernels.TopHat(2).integral(dimensions=3) == pytest.approx(32 * np.pi / 3)


def test_the_constant_kernel_has_a_transform_on_a_ring():
    kernel = kernels.Constant(self_limitation=0.5)
    assert_allclose(kernel.transform(2 * np.pi * np.arange(3), length=1), [1.5, 0.5, 0.5])


def test_a_transform_is_differentiable_and_batches():
    def transform(reach):
        return kernels.Exponential(reach).transform(3.0)

    reach = jnp.array([0.1, 1.0])
    expected = 2 * (1 - 9 * reach**2) / (1 + 9 * reach**2) ** 2
    assert_allclose(jax.vmap(jax.grad(transform))(reach), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Stretched(4, -0.1), "range must be positive, but it is -0.1"),
        (lambda: kernels.Stretched(np.nan), "exponent must be a finite number"),
        (lambda: kernels.TopHat([1, 2]), "range must be one number"),
        (lambda: kernels.Constant(self_limitation=-1), "self_limitation"),
        (lambda: kernels.Constant().integral(), "Give a length"),
        (lambda: kernels.Custom(3), "must be a function"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(lv.InputError, match=message):
        build()
