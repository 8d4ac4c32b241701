"""What a function computes, in a form that one machine can compare with another's."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

_ROUNDING_IN_32_BITS, _ROUNDING_IN_64_BITS, _OF_THE_LARGEST = 2e-6, 1e-11, 1e-14


class Code(NamedTuple):
    """A digest of the operations, and the constants that they take."""

    operations: str
    constants: list[np.ndarray]

    def digest(self) -> str:
        """It changes with the last bit of any constant."""
        parts = [self.operations.encode(), *(each.tobytes() for each in self.constants)]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def agrees_with(self, other: "Code") -> bool:
        """Whether both compute the same, but for rounding."""
        return self.operations == other.operations and all(
            map(_close, self.constants, other.constants)
        )


def code_of(function: Callable[..., Any], *args: Any) -> Code:
    """That of a function of arrays. It cannot see into a call back to Python."""
    constants: list[np.ndarray] = []

    def constant(value: Any) -> Any:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.tolist()
        constants.append(array)
        return "constant", len(constants), array.shape

    def setting(value: Any) -> Any:
        if hasattr(value, "eqns"):
            return listing(value)
        if isinstance(value, list | tuple):
            return [setting(item) for item in value]
        # Anything else, such as a function or a device, is described otherwise in each process.
        return value if isinstance(value, int | float | str) else None

    def listing(program: Any) -> list[Any]:
        jaxpr, held = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        names: dict[Any, Any] = {variable: place for place, variable in enumerate(jaxpr.invars)}
        names |= zip(jaxpr.constvars, map(constant, held), strict=False)
        lines: list[Any] = []

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [constant(x.val) if isinstance(x, Literal) else names.get(x) for x in atoms]

        for step in jaxpr.eqns:
            inputs = read(step.invars)
            if _only_changes_precision(step):
                names[step.outvars[0]] = inputs[0]
                continue
            settings = {name: setting(value) for name, value in sorted(step.params.items())}
            settings.pop("name", None)
            lines.append((step.primitive.name, inputs, settings))
            names |= {out: (len(lines), place) for place, out in enumerate(step.outvars)}
        return [*lines, read(jaxpr.outvars)]

    text = repr(listing(jax.make_jaxpr(function)(*args)))
    return Code(hashlib.sha256(text.encode()).hexdigest(), constants)


def _only_changes_precision(step: Any) -> bool:
    if step.primitive.name != "convert_element_type":
        return False
    before, after = step.invars[0].aval.dtype, step.outvars[0].aval.dtype
    return any(
        jnp.issubdtype(before, kind) and jnp.issubdtype(after, kind)
        for kind in (jnp.floating, jnp.integer)
    )


def _close(a: Any, b: Any) -> bool:
    """Another machine may have worked a constant out with other rounding, or in 32 bits."""
    with np.errstate(all="ignore"):
        short = [x.real == x.real.astype(np.float32) for x in (a, b)]
        single = (short[0] != short[1]) | (min(a.real.itemsize, b.real.itemsize) < 8)
    relative = np.where(single, _ROUNDING_IN_32_BITS, _ROUNDING_IN_64_BITS)
    least = _OF_THE_LARGEST * np.abs(b[np.isfinite(b)]).max(initial=0)
    return bool(np.isclose(a, b, relative, least, equal_nan=True).all())
