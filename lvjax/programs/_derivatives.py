"""A function whose value, forward derivative and reverse derivative come from different code.

JAX's own `custom_jvp` and `custom_vjp` each give one mode of a loop of unknown length. Here the
derivative is a linear primitive, which becomes one or the other only once the mode is known.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from .._errors import InputError, warn
from .._precision import float_info
from ..hints import as_kernel_if_small, full_matmul_precision

Rule = Callable[[Any, Any], Any] | str


def with_derivatives(
    function: Callable[[Any], Any],
    inputs: Any,
    *,
    forward: Rule,
    reverse: Rule | None = None,
    same_run: bool = False,
) -> Any:
    """`function(inputs)`, whose derivatives are those of `forward` or `reverse`.

    Each takes the inputs, and a pytree like them that is true where they are varied. None may
    close over a traced value. Text in place of a rule is the error for asking. Only the gradient
    of `reverse` is used, never its values. With no `reverse`, a gradient is made from the forward
    Jacobian. With `same_run`, the values that come with a derivative are those of `forward`.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def whole(leaves: Sequence[Any]) -> Any:
        return eqx.combine(jax.tree.unflatten(structure, leaves), rest)

    @jax.custom_jvp
    def call(*leaves: Any) -> Any:
        return function(whole(leaves))

    def derivative(leaves: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        varied = [_is_float(each) and not isinstance(each, SymbolicZero) for each in tangents]
        flags = jax.tree.unflatten(structure, varied)
        if same_run and callable(forward):
            rule = forward
            run = functools.partial(as_kernel_if_small, lambda all: rule(all, flags))
            values = with_derivatives(run, whole(leaves), forward=forward, reverse=reverse)
        else:
            values = call(*leaves)
        outputs, form = jax.tree.flatten(values)
        shapes = [jax.core.ShapedArray(jnp.shape(x), x.dtype) for x in outputs if _is_float(x)]
        linear = _Linearised(whole, varied, flags, shapes, forward, reverse)
        # Under vmap each member needs a tangent of its own, even of an input that all share.
        never = jnp.stack([jnp.any(leaf == leaf) for leaf in leaves]).any() & False
        own = [jnp.where(never, 0, each) for each in linear.among(tangents)]
        changes = iter(_LINEAR.bind(*leaves, *own, linear=linear))
        changes = [next(changes) if _is_float(each) else _zero(each) for each in outputs]
        return jax.tree.unflatten(form, outputs), jax.tree.unflatten(form, changes)

    call.defjvp(derivative, symbolic_zeros=True)
    return call(*leaves)


def replace_flagged(
    leaves: Iterable[Any], flags: Iterable[Any], values: Iterable[Any]
) -> list[Any]:
    """`leaves`, with `values` in turn where there is a flag."""
    new = iter(values)
    return [next(new) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _zero(array: Any) -> Any:
    shape = jnp.shape(array)
    return jnp.zeros_like(array) if _is_float(array) else np.zeros(shape, jax.dtypes.float0)


@dataclasses.dataclass(eq=False, repr=False)
class _Linearised:
    whole: Callable[[Sequence[Any]], Any]
    varied: list[bool]
    flags: Any
    shapes: list[Any]
    forward: Rule
    reverse: Rule | None

    def among(self, leaves: Sequence[Any]) -> list[Any]:
        return [leaf for leaf, varied in zip(leaves, self.varied, strict=False) if varied]

    def differentiable(
        self, function: Callable[..., Any], operands: Sequence[Any], *, fuse: bool
    ) -> Any:
        """`function(*operands, linear=self)`, with second derivatives in both modes.

        To `fuse` it is to make one kernel of it, where no such derivative is taken.
        """

        def forward(operands: list[Any], varied: list[bool]) -> Any:
            either = [a or b for a, b in zip(jax.tree.leaves(self.flags), varied, strict=False)]
            flags = jax.tree.unflatten(jax.tree.structure(self.flags), either)
            return function(*operands, linear=dataclasses.replace(self, flags=flags))

        plain = functools.partial(function, linear=self)
        plain = functools.partial(as_kernel_if_small, plain) if fuse else plain
        return with_derivatives(lambda all: plain(*all), list(operands), forward=forward)

    def bound(self, rule: Rule, leaves: Sequence[Any]) -> Callable[..., list[Any]]:
        """From the varied leaves to the results that are floats."""
        if isinstance(rule, str):
            raise InputError(rule)

        def call(*chosen: Any) -> list[Any]:
            with full_matmul_precision():
                inputs = self.whole(
                    replace_flagged(leaves[: len(self.varied)], self.varied, chosen)
                )
                results = jax.tree.leaves(rule(inputs, self.flags))
                return [each for each in results if eqx.is_inexact_array(each)]

        return call


def _push(*operands: Any, linear: _Linearised) -> list[Any]:
    function, tangents = linear.bound(linear.forward, operands), operands[len(linear.varied) :]
    return jax.jvp(function, tuple(linear.among(operands)), tangents)[1]


def _pull(weights: Sequence[Any], *operands: Any, linear: _Linearised) -> list[Any]:
    used = [i for i, each in enumerate(weights) if each is not None and type(each) is not ad.Zero]
    if not used:
        return [None] * len(operands)

    def gradient(*operands: Any, linear: _Linearised) -> list[Any]:
        function = linear.bound(linear.reverse or linear.forward, operands)

        def weighted(chosen: list[Any]) -> Any:
            results, pairs = function(*chosen), zip(used, operands[count:], strict=True)
            return sum((results[i] * weight).sum() for i, weight in pairs)

        return (jax.grad if linear.reverse else jax.jacfwd)(weighted)(linear.among(operands))

    count = len(linear.varied)
    slopes = linear.differentiable(
        gradient, [*operands[:count], *(weights[i] for i in used)], fuse=True
    )
    pairs = zip(operands[len(linear.varied) :], slopes, strict=True)
    slopes = [slope if ad.is_undefined_primal(each) else None for each, slope in pairs]
    return [None] * len(linear.varied) + slopes


def _second_order(operands: Sequence[Any], changes: Sequence[Any], *, linear: _Linearised) -> Any:
    count = len(linear.varied)
    moves = [type(each) is not ad.Zero for each in changes]
    if any(moves[:count]):

        def push(*moving: Any) -> list[Any]:
            return linear.differentiable(
                _push, replace_flagged(operands, moves, moving), fuse=False
            )

        primals, tangents = (tuple(itertools.compress(x, moves)) for x in (operands, changes))
        return jax.jvp(push, primals, tangents)
    pairs = zip(operands, changes, strict=True)
    changes = [_zero(each) if type(change) is ad.Zero else change for each, change in pairs]
    change = _LINEAR.bind(*operands[:count], *changes[count:], linear=linear)
    return _LINEAR.bind(*operands, linear=linear), change


_LINEAR = eqxi.create_vprim(
    "lvjax_derivative", _push, lambda *_, linear: linear.shapes, _second_order, _pull
)


def nan_derivative_if(condition: Array, value: Array, source: Array) -> Array:
    """`value`, whose derivative is NaN where the condition holds, if `source` has one at all.

    Unlike a product with NaN, it spoils no gradient that does not use those entries.
    """
    return _lacking(jnp.broadcast_to(condition, value.shape), value, source)


@jax.custom_jvp
def _lacking(condition: Array, value: Array, source: Array) -> Array:
    return value


@_lacking.defjvp
def _lacking_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def spoiled(matvec: Any, change: Array) -> Array:
        return jnp.where(primals[0] & (change != 0), jnp.nan, 0).astype(change.dtype)

    # This is JAX's way to say that a function is linear, and is its own transpose.
    change = jnp.broadcast_to(tangents[2], primals[1].shape).astype(primals[1].dtype)
    nothing = jax.lax.custom_linear_solve(lambda x: x, change, spoiled, spoiled)
    return _lacking(*primals), tangents[1] + nothing


def nan_if(condition: Array, warning: str) -> Array:
    """0; or NaN, with a warning on a CPU. Added times a varied value, it spoils a derivative."""
    dtype = float_info().dtype

    def told(condition: np.ndarray) -> np.ndarray:
        if condition.any():
            warn(warning)
        return np.where(condition, np.nan, 0).astype(dtype)

    def on_the_host() -> Array:
        shape = jax.ShapeDtypeStruct((), dtype)
        return jax.pure_callback(told, shape, condition, vmap_method="expand_dims")

    def spoiled() -> Array:
        return jax.lax.platform_dependent(cpu=on_the_host, default=lambda: jnp.full((), jnp.nan))

    return jax.lax.cond(condition, spoiled, lambda: jnp.zeros(()))
