"""Whether a Hopf point is supercritical or subcritical, by its first Lyapunov coefficient.

The coefficient comes from the projection method (Kuznetsov, Elements of Applied Bifurcation
Theory). With A the Jacobian in units of the frequency, q and p its right and left eigenvectors for
the eigenvalue i, and B and C the second and third derivatives of the flow, it has the sign of

    Re p · (C(q, q, q̄) + 2 B(q, −A⁻¹ B(q, q̄)) + B(q̄, (2i − A)⁻¹ B(q, q))).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..._precision import Tolerance
from ..._types import Numbers
from ...compiling import quick_jit
from ...solving import block_eigenvalues, generic_numbers, inverse, matmul, present_block
from .._rates.filippov import SlidingRate
from .._rates.growth_rate import GrowthRate, Parameters

CRITICALITIES = (None, "supercritical", "subcritical", "degenerate")
"""What `hopf_form` may find. None means that it is not known."""

# An eigenvalue counts as at least this large, so that nothing is divided by 0: 5e-32.
_LEAST_MODULUS = Tolerance(2)
# An eigenvalue is purely imaginary if its real part is under this share of the frequency: 5e-7.
_ON_THE_AXIS = Tolerance(0.4)
# Inverse iteration is shifted this far off the eigenvalue, so that its matrix is regular: 4e-10.
_SHIFT = Tolerance(0.6)
# The coefficient is 0 if it is under this share of its terms: 5e-7.
_ZERO_COEFFICIENT = Tolerance(0.4)


@quick_jit
def hopf_form(
    rate: GrowthRate, p: Parameters, n: Float[Numbers, " species"]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Return a Hopf point's index in `CRITICALITIES`, and the period of the cycles born there.

    The criticality is the sign of the first Lyapunov coefficient, worked out in log abundance. On a
    switch it is not known, and the period is 0 if the cycles are born by crossing that switch.
    """
    present = n > 0
    identity = jnp.eye(len(n))

    def flow(y: Array) -> Array:
        return jnp.where(present, rate.written(p, n * jnp.exp(y)), 0)

    matrix = jax.jacfwd(flow)(0 * n)
    values = block_eigenvalues(matrix, present)
    damping = jnp.abs(values.real) / jnp.abs(values).clip(_LEAST_MODULUS())
    frequency = values[jnp.argmin(jnp.where(values.imag > 0, damping, jnp.inf))].imag
    one_pair = (jnp.abs(values.real) < _ON_THE_AXIS() * frequency).sum() <= 2
    matrix = present_block(matrix / frequency, present)
    # Inverse iteration, next to the eigenvalue i.
    solver = inverse(matrix - (1j + _SHIFT()) * identity)
    right = left = (present * (0.5 + generic_numbers(len(n)))).astype(solver.dtype)
    for _ in range(2):
        right, left = (x / jnp.abs(x).max() for x in (matmul(solver, right), matmul(left, solver)))
    left /= (left * right).sum()

    @jax.jit
    def bilinear(*directions: list[Array]) -> Array:
        """Return B(u, v) for each u of one list and the matching v of another."""
        along = jax.vmap(lambda *each: _multilinear(flow, each))
        return along(*map(jnp.stack, directions)) / frequency

    # The quadratic terms shift the mean of an oscillation, and give it a second harmonic.
    steady_forcing, double_forcing = bilinear([right, right], [right.conj(), right])
    mean = -matmul(inverse(matrix + 0j), steady_forcing)
    harmonic = matmul(inverse(2j * identity - matrix), double_forcing)
    by_mean, by_harmonic = bilinear([right, right.conj()], [mean, harmonic])
    cubic = _multilinear(flow, (right, right, right.conj())) / frequency
    terms = left * jnp.stack([cubic, 2 * by_mean, by_harmonic])
    coefficient = terms.sum().real
    has_sign = one_pair & (jnp.abs(coefficient) > _ZERO_COEFFICIENT() * jnp.abs(terms).sum())
    # Subcritical, for a positive coefficient, is the next index after supercritical.
    by_sign = CRITICALITIES.index("supercritical") + (coefficient > 0)
    code = jnp.where(has_sign, by_sign, CRITICALITIES.index("degenerate")).astype(jnp.int32)
    period = 2 * jnp.pi / frequency
    if not (isinstance(rate, SlidingRate) and rate.has_sliding_states):
        return code, period
    sliding = rate.spectrum(p, n, present)
    pair = jnp.argmin(jnp.where(sliding.values.imag > 0, jnp.abs(sliding.values.real), jnp.inf))
    on_switch = sliding.values[pair].imag + sliding.infinite_parts[pair].imag
    frequency = jnp.where(sliding.applies, on_switch, frequency)
    return code * ~sliding.applies, 2 * jnp.pi / frequency


def _multilinear(function: Callable[[Array], Array], directions: tuple[Array, ...]) -> Array:
    """Differentiate a real function at 0, once along each of these complex directions."""
    parts = jnp.stack([jnp.stack([direction.real, direction.imag]) for direction in directions])

    def derivative(*coefficients: Array) -> Array:
        return function((jnp.stack(coefficients)[..., None] * parts).sum(axis=(0, 1)))

    for number in range(len(directions)):
        derivative = jax.jacfwd(derivative, number)
    tensor = derivative(*jnp.zeros((len(directions), 2)))
    for _ in directions:
        tensor = tensor[..., 0] + 1j * tensor[..., 1]
    return tensor
