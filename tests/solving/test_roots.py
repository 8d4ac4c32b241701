"""Newton's method and the root finders, against closed forms and SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

from lvjax.solving import (
    Probe,
    ZeroGuess,
    bisect,
    first_zero,
    implicit_root,
    newton,
    newton_in_python,
    value_and_jacobian,
)


def circle_and_line(x, radius):
    """Its two equations differ in size by twelve decades."""
    return jnp.array([1e-6 * (x @ x - radius**2), 1e6 * (x[1] - 2 * x[0])])


def test_the_compiled_newton_and_the_derivative_of_its_root():
    def root(radius):
        fixed = partial(circle_and_line, radius=jax.lax.stop_gradient(radius))
        found = newton(partial(value_and_jacobian, fixed), jnp.ones(2), tolerance=1e-12, steps=20)
        return implicit_root(partial(circle_and_line, radius=radius), found.x)

    slope, value = jax.jit(jax.jacrev(lambda r: (root(r),) * 2, has_aux=True))(3.0)
    way = np.array([1, 2]) / 5**0.5
    assert np.array([value, slope]) == pytest.approx(np.array([3 * way, way]), rel=1e-12)


def test_a_short_step_where_there_is_no_root_is_no_convergence():
    def parallel(x):
        return x.sum() - jnp.array([1.0, 2]), jnp.ones((2, 2))

    found = newton(parallel, jnp.zeros(2), tolerance=1e-9, steps=5)
    assert found.error >= 0.49 and found.steps == 5


def toward_lambert(level):
    def step(x, _):
        xp = jnp if isinstance(level, jax.Array) else np
        change = (level * xp.exp(-x) - x) / (1 + x)
        return x + change, abs(change), None

    return newton_in_python(step, 1.0, tolerance=1e-12, steps=8)


def test_newton_in_python_ends_early_unless_it_is_traced():
    found, exact = toward_lambert(2.0), lambertw(2).real
    assert (found.x, found.converged) == (pytest.approx(exact), True) and found.steps < 8
    slope = jax.jit(jax.grad(lambda level: toward_lambert(level).x))(2.0)
    assert slope == pytest.approx(exact / (2 * (1 + exact)))


@pytest.mark.parametrize(
    "change",
    [lambda x: np.linalg.solve([[0.0]], [x])[0], lambda x: np.nan, lambda x: -3 * x],
    ids=["singular", "undefined", "diverging"],
)
def test_newton_in_python_gives_up(change):
    def step(x, _):
        return x + change(x), abs(change(x)), None

    found = newton_in_python(step, 0.01, tolerance=1e-9, steps=50, growth=1.5)
    assert not found.converged and found.steps <= 1


def test_a_guess_outside_the_bracket_is_not_followed():
    """From afar, Newton's method on the arc tangent leaps ever farther."""

    def probe(x):
        value = jnp.arctan(x - 2)
        return value > 0, ZeroGuess(x - value * (1 + (x - 2) ** 2), jnp.array(1e-13), None)

    low, high = jnp.array([-5.0, 60])
    found = bisect(probe, low, high, 12, ZeroGuess(high - 1, high, None))
    assert found.guess.position == pytest.approx(2, abs=1e-12)
    assert bisect(lambda x: probe(x)[0], low, high, 20).middle == pytest.approx(2, abs=65 / 2**21)


@pytest.mark.parametrize(
    "margins",
    [
        [np.cos],
        [lambda x: 1.9 - x, lambda x: 1 + x, lambda x: 2 - x**3],
        [lambda x: np.tanh(300 * (0.3 - x))],
        [lambda x: 1e300 if x < 0.7 else -1],
    ],
)
def test_the_first_zero_of_several_margins(margins):
    def probe(x, _=None):
        return Probe(x, np.array([each(x) for each in margins]))

    exact = brentq(lambda x: probe(x).margins.min(), 0, 2, xtol=1e-14, maxiter=500)
    before, after = first_zero(probe, probe(0.0), probe(2.0), tolerance=1e-11)
    assert before.margins.min() >= 0 > after.margins.min()
    assert [before.position, after.position] == pytest.approx([exact, exact], abs=1e-11)
