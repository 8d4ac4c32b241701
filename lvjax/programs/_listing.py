"""The operations of a traced function, written out in a form that is the same in every process."""

import enum
import hashlib
import types
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._checks import is_key, is_traced
from .._errors import InputError
from ._authorship import has_library_rule, has_rule, is_library
from ._interpreter import Operation

# A rule may call a function that has a rule. No verb takes a higher derivative than the third.
_DEEPEST_RULE = 3
# The `repr` of these says all about them.
_SELF_DESCRIBING = (str, bytes, int, float, complex, slice, enum.Enum, types.NoneType)
_PLACEMENTS = ("sharding", "mesh", "layout", "partition_spec", "pytree")
# Where JAX 0.12 keeps classes that are no more than their attributes.
_RECORDS = ("jax._src.flattree", "jax._src.numpy.hijax")


class Listing:
    """That of a program, with the programs and the derivative rules within it."""

    def __init__(self, jaxpr: Any, axes: Sequence[Any] = ()) -> None:
        self.numbers: list[np.ndarray] = []
        """The floats that are written into it."""
        self.unseen: list[Any] = []
        """What has no description, such as a call back to Python."""
        self._precisions: list[Any] = []
        self._axes, self._depth = axes, 0
        self.operations = _digest(repr(self._program(jaxpr)).encode())
        """A digest that leaves out the floats, and how many bits each number has."""
        exact = repr(self._precisions).encode(), *(each.tobytes() for each in self.numbers)
        self.digest = _digest(b"".join([self.operations.encode(), *exact]))
        """One that leaves out nothing."""

    def _program(self, closed: Any) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        inputs = dict.fromkeys([*jaxpr.constvars, *jaxpr.invars])
        names: dict[Any, Any] = {variable: place for place, variable in enumerate(inputs)}
        lines: list[Any] = [[self._value(each.aval) for each in inputs]]
        lines.append([*map(self._constant, getattr(closed, "consts", ()))])

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [self._constant(x.val) if isinstance(x, Literal) else names[x] for x in atoms]

        # Steps that only change precision are numbered apart, so that the others keep theirs.
        exact = dict(names)
        for step in jaxpr.eqns:
            arguments = read(step.invars)
            sources = [None if isinstance(x, Literal) else exact[x] for x in step.invars]
            self._precisions.append((sources, [x.aval.str_short() for x in step.outvars]))
            exact |= {out: (len(self._precisions), i) for i, out in enumerate(step.outvars)}
            if _only_changes_precision(step):
                names[step.outvars[0]] = arguments[0]
            else:
                lines.append((step.primitive.name, arguments, self._settings(step)))
                names |= {out: (len(lines), place) for place, out in enumerate(step.outvars)}
        self._precisions.append(
            [None if isinstance(x, Literal) else exact[x] for x in jaxpr.outvars]
        )
        return [*lines, read(jaxpr.outvars)]

    def _settings(self, step: Any) -> Any:
        if has_rule(step):
            return self._program(step.params["call_jaxpr"]), self._rule(step)
        if not is_library(type(step.primitive)) or not _is_jaxs(step.primitive):
            self.unseen.append(step.primitive)
        return [(name, self._value(value)) for name, value in sorted(step.params.items())]

    def _rule(self, step: Any) -> Any:
        """A library's is known by its place in the source. A user's is traced."""
        if has_library_rule(step):
            about = step.params["jvp_jaxpr_fun"].debug_info
            return about.func_name, about.func_lineno
        if self._depth == _DEEPEST_RULE:
            return None
        self._depth += 1
        try:
            return self._program(_derivative(step, self._axes))
        except InputError:
            raise
        except Exception as error:  # a verb that needs this derivative will meet the error itself
            return type(error).__name__
        finally:
            self._depth -= 1

    def _constant(self, value: Any) -> Any:
        if is_traced(value):
            raise InputError(
                "A custom_jvp or custom_vjp in the model closes over a traced value. "
                "Pass that value to it as an argument."
            )
        array = as_numpy(value)
        self._precisions.append(str(array.dtype))
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.tolist()
        self.numbers.append(array)
        return "constant", len(self.numbers), array.shape

    def _value(self, value: Any) -> Any:
        if isinstance(value, _SELF_DESCRIBING):
            return repr(value)
        if hasattr(value, "eqns"):
            return self._program(value)
        if isinstance(value, list | tuple):
            return [*map(self._value, value)]
        if isinstance(value, dict):
            return [*map(self._value, value.items())]
        if type(value).__module__ in _RECORDS and getattr(value, "__dict__", None):
            return type(value).__name__, self._value(vars(value))
        if isinstance(value, set | frozenset):
            return sorted(repr(self._value(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic):
            return self._constant(value)
        if isinstance(value, np.dtype):
            self._precisions.append(str(value))
            return value.kind
        if isinstance(value, jax.core.ShapedArray):
            self._precisions.append(value.str_short())
            return value.shape
        if isinstance(value, types.FunctionType):
            if is_library(value) and not value.__closure__:
                return value.__module__, value.__qualname__
        elif is_library(type(value)) and type(value).__module__.endswith(_PLACEMENTS):
            return repr(value)
        self.unseen.append(value)
        return "unseen"


def as_numpy(value: Any) -> np.ndarray:
    """An array, or the bits of a random key."""
    if isinstance(value, jax.Array) and is_key(value):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _is_jaxs(primitive: Any) -> bool:
    """A primitive of a user's own is a name, behind which any code may stand."""
    code = getattr(primitive.impl, "func", primitive.impl)
    return is_library(getattr(code, "__func__", code))


def _only_changes_precision(step: Any) -> bool:
    if step.primitive.name != "convert_element_type":
        return False
    before, after = step.invars[0].aval.dtype, step.outvars[0].aval.dtype
    return any(
        jnp.issubdtype(before, kind) and jnp.issubdtype(after, kind)
        for kind in (jnp.floating, jnp.integer)
    )


def _derivative(step: Any, axes: Sequence[Any]) -> Any:
    """The program of an operation's rule, by all of its float arguments."""
    kinds = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in step.invars]
    closed_over = step.params["num_consts"]
    floats = [
        place
        for place, kind in enumerate(kinds)
        if place >= closed_over and jnp.issubdtype(kind.dtype, jnp.inexact)
    ]

    def derivative(arguments: list[Any], changes: list[Any]) -> Any:
        def call(*varied: Any) -> list[Any]:
            new = dict(zip(floats, varied, strict=True))
            results = Operation(step)(*(new.get(i, each) for i, each in enumerate(arguments)))
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        point = [arguments[place] for place in floats]
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, changes)
        results, pull = jax.vjp(call, *point)
        return results, pull(results)

    return jax.make_jaxpr(derivative, axis_env=axes)(kinds, [kinds[place] for place in floats])
