"""What the terms beyond the linear ones say of a Hopf point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ...compiling import quick_jit
from ...solving import block_eigenvalues, digits, generic_numbers, inverse, matmul, present_block
from .._rates.filippov import Resting
from .._rates.growth_rate import GrowthRate

CRITICALITIES = (None, "supercritical", "subcritical", "degenerate")


@quick_jit
def hopf_form(rate: GrowthRate, p: Array, n: Array) -> tuple[Array, Array]:
    """Its index in `CRITICALITIES`, and the period of the cycles that are born there.

    That is the sign of the first Lyapunov coefficient, worked out in log abundance. On a switch
    it is not known, and the period is 0 if the cycles are born by crossing that.
    """
    present, unit = n > 0, jnp.eye(len(n))

    def flow(y: Array) -> Array:
        return jnp.where(present, rate.written(p, n * jnp.exp(y)), 0)

    matrix = jax.jacfwd(flow)(0 * n)
    values = block_eigenvalues(matrix, present)
    damping = jnp.abs(values.real) / jnp.abs(values).clip(digits(2))
    speed = values[jnp.argmin(jnp.where(values.imag > 0, damping, jnp.inf))].imag
    lone = (jnp.abs(values.real) < digits(0.4) * speed).sum() <= 2
    matrix = present_block(matrix / speed, present)
    # Inverse iteration, next to the eigenvalue i.
    solver = inverse(matrix - (1j + digits(0.6)) * unit)
    right = left = (present * (0.5 + generic_numbers(len(n)))).astype(solver.dtype)
    for _ in range(2):
        right, left = (x / jnp.abs(x).max() for x in (matmul(solver, right), matmul(left, solver)))
    left /= (left * right).sum()

    @jax.jit
    def forms(*ways: list[Array]) -> Array:
        return jax.vmap(lambda *each: _multilinear(flow, each))(*map(jnp.stack, ways)) / speed

    steady, doubled = forms([right, right], [right.conj(), right])
    mean = -matmul(inverse(matrix + 0j), steady)
    second = matmul(inverse(2j * unit - matrix), doubled)
    by_mean, by_second = forms([right, right.conj()], [mean, second])
    terms = [_multilinear(flow, (right, right, right.conj())) / speed, 2 * by_mean, by_second]
    terms = left * jnp.stack(terms)
    total = terms.sum().real
    clear = lone & (jnp.abs(total) > digits(0.4) * jnp.abs(terms).sum())
    code, period = jnp.where(clear, 1 + (total > 0), 3).astype(jnp.int32), 2 * jnp.pi / speed
    if not (isinstance(rate, Resting) and rate.holds):
        return code, period
    hold = rate.spectrum(p, n, present)
    pair = jnp.argmin(jnp.where(hold.values.imag > 0, jnp.abs(hold.values.real), jnp.inf))
    speed = jnp.where(hold.applies, hold.values[pair].imag + hold.endless[pair].imag, speed)
    return code * ~hold.applies, 2 * jnp.pi / speed


def _multilinear(function: Callable[[Array], Array], ways: tuple[Array, ...]) -> Array:
    """A real function's derivative at 0, once along each of these complex directions."""
    parts = jnp.stack([jnp.stack([way.real, way.imag]) for way in ways])

    def derivative(*shares: Array) -> Array:
        return function((jnp.stack(shares)[..., None] * parts).sum(axis=(0, 1)))

    for number in range(len(ways)):
        derivative = jax.jacfwd(derivative, number)
    tensor = derivative(*jnp.zeros((len(ways), 2)))
    for _ in ways:
        tensor = tensor[..., 0] + 1j * tensor[..., 1]
    return tensor
