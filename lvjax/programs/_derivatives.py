"""A function whose value, forward derivative and reverse derivative come from different code.

JAX's own `custom_jvp` and `custom_vjp` each give one mode of a loop of unknown length. Here a
`custom_jvp` gives its tangents by a primitive of our own, which is linear in the input tangents.
Evaluating that primitive is forward mode, and transposing it is reverse mode. So the code for a
derivative is chosen only once the mode is known.

The primitive's operands are all the array leaves of the inputs, followed by the tangents of those
that are varied.

`nan_derivative_if` and `nan_if` mark a derivative that does not exist.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import Bool, Float, Inexact, PyTree

from .._errors import InputError, warn
from .._precision import float_info
from .._types import Numbers
from ..hints import as_kernel_if_small, full_matmul_precision

Rule = Callable[[PyTree, PyTree], PyTree] | str
"""A function of the inputs and of which are varied, to be differentiated; or an error message."""


def with_derivatives(
    function: Callable[[PyTree], PyTree],
    inputs: PyTree,
    *,
    forward: Rule,
    reverse: Rule | None = None,
    same_run: bool = False,
) -> PyTree:
    """Return `function(inputs)`, with the derivatives of `forward` or of `reverse`.

    A rule computes the same results as `function`, in a way that JAX can differentiate. It takes
    the inputs, and a pytree like them that is true where they are varied. Text in place of a rule
    is the message of the error for asking. None of the three may close over a traced value.

    Args:
        function: It gives the values, and is never differentiated.
        inputs: A pytree, whose arrays may be traced.
        forward: The rule for forward mode.
        reverse: The rule for reverse mode. Only its gradient is used, never its values. By default
            a gradient is made from the Jacobian of `forward`.
        same_run: Whether the values that come with a derivative are those of `forward`.
    """
    arrays, static = eqx.partition(inputs, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def rebuild(leaves: Sequence[Numbers]) -> PyTree:
        return eqx.combine(jax.tree.unflatten(structure, leaves), static)

    @jax.custom_jvp
    def call(*leaves: Numbers) -> PyTree:
        return function(rebuild(leaves))

    def derivative(leaves: Sequence[Numbers], tangents: Sequence[Numbers]) -> tuple[PyTree, PyTree]:
        varied = [_is_inexact(each) and not isinstance(each, SymbolicZero) for each in tangents]
        flags = jax.tree.unflatten(structure, varied)
        if same_run and callable(forward):
            rule = forward
            run = functools.partial(as_kernel_if_small, lambda inputs: rule(inputs, flags))
            values = with_derivatives(run, rebuild(leaves), forward=forward, reverse=reverse)
        else:
            values = call(*leaves)
        outputs, output_structure = jax.tree.flatten(values)
        shapes = [jax.core.ShapedArray(jnp.shape(x), x.dtype) for x in outputs if _is_inexact(x)]
        linear = _Linearisation(rebuild, varied, flags, shapes, forward, reverse)
        # Under vmap each member needs a tangent of its own, even of an input that all share. This
        # False depends on every input, so it is batched if any of them is.
        never = jnp.stack([jnp.any(leaf == leaf) for leaf in leaves]).any() & False
        batched = [jnp.where(never, 0, each) for each in linear.varied_of(tangents)]
        float_tangents = iter(_LINEAR.bind(*leaves, *batched, linear=linear))
        output_tangents = [
            next(float_tangents) if _is_inexact(each) else _zero_tangent(each) for each in outputs
        ]
        return (
            jax.tree.unflatten(output_structure, outputs),
            jax.tree.unflatten(output_structure, output_tangents),
        )

    call.defjvp(derivative, symbolic_zeros=True)
    return call(*leaves)


def replace_flagged(
    leaves: Iterable[Numbers], flags: Iterable[object], values: Iterable[Numbers]
) -> list[Numbers]:
    """Return `leaves`, with each one whose flag is true replaced by the next of `values`."""
    new = iter(values)
    return [next(new) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]


def _is_inexact(array: Numbers) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _zero_tangent(array: Numbers) -> Numbers:
    """Return a tangent of 0 for an array. For integers and Booleans JAX wants the dtype float0."""
    shape = jnp.shape(array)
    return jnp.zeros_like(array) if _is_inexact(array) else np.zeros(shape, jax.dtypes.float0)


@dataclasses.dataclass(eq=False, repr=False)
class _Linearisation:
    """The static parameter of the primitive: the rules, and their inputs and results."""

    rebuild: Callable[[Sequence[Numbers]], PyTree]
    """It makes the inputs from their array leaves."""
    varied: list[bool]
    """For each array leaf, whether it has a tangent."""
    flags: PyTree
    """What a rule is told is varied. For a second derivative, it includes what that varies."""
    shapes: list[jax.core.ShapedArray]
    """The shapes of the results that are floats."""
    forward: Rule
    reverse: Rule | None

    def varied_of(self, leaves: Sequence[Numbers]) -> list[Numbers]:
        """Return the varied ones among the leaves with which a list begins."""
        return [leaf for leaf, varied in zip(leaves, self.varied, strict=False) if varied]

    def differentiable(
        self, function: Callable[..., PyTree], operands: Sequence[Numbers], *, fuse: bool
    ) -> PyTree:
        """Return `function(*operands, linear=self)`, with second derivatives in both modes.

        With `fuse` it is compiled as one kernel, where no such derivative is taken.
        """

        def forward(operands: list[Numbers], varied: list[bool]) -> PyTree:
            either = [a or b for a, b in zip(jax.tree.leaves(self.flags), varied, strict=False)]
            flags = jax.tree.unflatten(jax.tree.structure(self.flags), either)
            return function(*operands, linear=dataclasses.replace(self, flags=flags))

        plain = functools.partial(function, linear=self)
        plain = functools.partial(as_kernel_if_small, plain) if fuse else plain
        return with_derivatives(lambda given: plain(*given), list(operands), forward=forward)

    def flat_rule(self, rule: Rule, leaves: Sequence[Numbers]) -> Callable[..., list[Array]]:
        """Return a rule as a function from the varied leaves to the results that are floats."""
        if isinstance(rule, str):
            raise InputError(rule)

        def call(*varied_leaves: Array) -> list[Array]:
            with full_matmul_precision():
                all_leaves = replace_flagged(leaves[: len(self.varied)], self.varied, varied_leaves)
                results = jax.tree.leaves(rule(self.rebuild(all_leaves), self.flags))
                return [each for each in results if eqx.is_inexact_array(each)]

        return call


def _jvp(*operands: Numbers, linear: _Linearisation) -> list[Array]:
    """Evaluate the primitive: the Jacobian–vector product of the forward rule."""
    function = linear.flat_rule(linear.forward, operands)
    tangents = operands[len(linear.varied) :]
    return jax.jvp(function, tuple(linear.varied_of(operands)), tangents)[1]


def _transpose(
    cotangents: Sequence[Numbers], *operands: Numbers, linear: _Linearisation
) -> list[Array | None]:
    """Transpose the primitive: the vector–Jacobian product, as the gradient of a weighted sum."""
    count = len(linear.varied)
    used = [i for i, x in enumerate(cotangents) if x is not None and type(x) is not ad.Zero]
    if not used:
        return [None] * len(operands)

    def gradient(*operands: Numbers, linear: _Linearisation) -> list[Array]:
        """Here the input leaves are followed by the cotangents that are used."""
        function = linear.flat_rule(linear.reverse or linear.forward, operands)

        def weighted_sum(varied_leaves: list[Array]) -> Numbers:
            results = function(*varied_leaves)
            weights = zip(used, operands[count:], strict=True)
            return sum((results[i] * weight).sum() for i, weight in weights)

        differentiate = jax.grad if linear.reverse else jax.jacfwd
        return differentiate(weighted_sum)(linear.varied_of(operands))

    gradients = linear.differentiable(
        gradient, [*operands[:count], *(cotangents[i] for i in used)], fuse=True
    )
    # JAX wants a cotangent for each operand that it transposes, and None for the others.
    pairs = zip(operands[count:], gradients, strict=True)
    by_tangent = [each if ad.is_undefined_primal(tangent) else None for tangent, each in pairs]
    return [*[None] * count, *by_tangent]


def _jvp_of_jvp(
    operands: Sequence[Numbers], tangents: Sequence[Numbers], *, linear: _Linearisation
) -> tuple[list[Array], list[Array]]:
    """Differentiate the primitive itself, for a second derivative."""
    count = len(linear.varied)
    has_tangent = [type(each) is not ad.Zero for each in tangents]
    if any(has_tangent[:count]):

        def first_derivative(*varied: Array) -> list[Array]:
            all_operands = replace_flagged(operands, has_tangent, varied)
            return linear.differentiable(_jvp, all_operands, fuse=False)

        point = tuple(itertools.compress(operands, has_tangent))
        direction = tuple(itertools.compress(tangents, has_tangent))
        return jax.jvp(first_derivative, point, direction)
    # Only the first derivative's tangents vary, and the primitive is linear in those.
    pairs = zip(operands, tangents, strict=True)
    filled = [_zero_tangent(x) if type(tangent) is ad.Zero else tangent for x, tangent in pairs]
    output_tangents = _LINEAR.bind(*operands[:count], *filled[count:], linear=linear)
    return _LINEAR.bind(*operands, linear=linear), output_tangents


# Its rules are for evaluation, shapes, differentiation and transposition. equinox adds batching.
_LINEAR = eqxi.create_vprim(
    "lvjax_derivative", _jvp, lambda *_, linear: linear.shapes, _jvp_of_jvp, _transpose
)


def nan_derivative_if(
    condition: Bool[Numbers, "..."], value: Inexact[Array, "..."], source: Float[Array, "..."]
) -> Inexact[Array, "..."]:
    """Return `value`, with a derivative of NaN where `condition` holds and `source` is varied.

    Unlike a product with NaN, it spoils no gradient that does not use those entries.
    """
    return _with_nan_derivative(jnp.broadcast_to(condition, value.shape), value, source)


@jax.custom_jvp
def _with_nan_derivative(condition: Array, value: Array, source: Array) -> Array:
    return value


@_with_nan_derivative.defjvp
def _with_nan_derivative_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    condition, value, _ = primals
    _, value_tangent, source_tangent = tangents

    def nan_unless_zero(matvec: object, tangent: Array) -> Array:
        return jnp.where(condition & (tangent != 0), jnp.nan, 0).astype(tangent.dtype)

    tangent = jnp.broadcast_to(source_tangent, value.shape).astype(value.dtype)
    # This is JAX's way to say that a function is linear, and is its own transpose.
    spoiler = jax.lax.custom_linear_solve(lambda x: x, tangent, nan_unless_zero, nan_unless_zero)
    return _with_nan_derivative(*primals), value_tangent + spoiler


def nan_if(condition: Bool[Array, ""], warning: str) -> Float[Array, ""]:
    """Return NaN if `condition` holds, with the `warning` on a CPU; and else 0.

    Multiplied by a varied value and added to a result, it spoils that result's derivative.
    """
    dtype = float_info().dtype

    def warn_on_host(condition: np.ndarray) -> np.ndarray:
        if condition.any():
            warn(warning)
        return np.where(condition, np.nan, 0).astype(dtype)

    def nan_with_warning() -> Array:
        shape = jax.ShapeDtypeStruct((), dtype)
        return jax.pure_callback(warn_on_host, shape, condition, vmap_method="expand_dims")

    def if_true() -> Array:
        return jax.lax.platform_dependent(
            cpu=nan_with_warning, default=lambda: jnp.full((), jnp.nan)
        )

    return jax.lax.cond(condition, if_true, lambda: jnp.zeros(()))
