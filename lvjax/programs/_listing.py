"""A digest of a traced function's operations that is the same in every process.

The printed form of a jaxpr will not do: it has addresses, and leaves out constants and derivative
rules. So the program is written out as nested lists, with its variables numbered, and that is
hashed.
"""

import enum
import hashlib
import types
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive, Var
from jaxtyping import Shaped

from .._checks import is_key, is_traced
from .._errors import InputError
from .._types import Numbers
from ._authorship import has_custom_derivative, has_library_derivative, is_library
from ._interpreter import AnyJaxpr, Operation

# A rule may call a function that has a rule. No verb takes a higher derivative than the third.
_DEEPEST_RULE = 3
# The `repr` of these says all about them.
_SELF_DESCRIBING = (str, bytes, int, float, complex, slice, enum.Enum, types.NoneType)
# So does that of the classes in JAX's modules with these endings.
_PLACEMENT_MODULES = ("sharding", "mesh", "layout", "partition_spec", "pytree")
# Where JAX 0.12 keeps classes that are no more than their attributes.
_PLAIN_CLASS_MODULES = ("jax._src.flattree", "jax._src.numpy.hijax")


class Listing:
    """The digests of a program, with the programs and the derivative rules within it.

    `axis_env` holds the named axes under which the program was traced.
    """

    def __init__(self, jaxpr: AnyJaxpr, axis_env: Sequence[Any] = ()) -> None:
        self.numbers: list[np.ndarray] = []
        """The floats that are written into it."""
        self.unseen: list[Any] = []
        """What has no description, such as a call back to Python."""
        self._precisions: list[Any] = []
        """The dtypes and the changes of precision, which only `digest` covers."""
        self._axis_env = axis_env
        self._depth = 0
        self.operations = _digest(repr(self._list_program(jaxpr)).encode())
        """A digest that leaves out the floats, and how many bits each number has."""
        exact = repr(self._precisions).encode(), *(each.tobytes() for each in self.numbers)
        self.digest = _digest(b"".join([self.operations.encode(), *exact]))
        """A digest that covers those too."""

    def _list_program(self, closed: AnyJaxpr) -> list[Any]:
        """Return a line for the inputs, the constants, each operation, and the results."""
        jaxpr = getattr(closed, "jaxpr", closed)
        inputs = dict.fromkeys([*jaxpr.constvars, *jaxpr.invars])
        names: dict[Var, Any] = {variable: index for index, variable in enumerate(inputs)}
        lines: list[Any] = [[self._list_value(each.aval) for each in inputs]]
        lines.append([*map(self._list_constant, getattr(closed, "consts", ()))])
        # `names` skips the operations that only change precision, so that the lines are the same
        # with 32 bits and with 64. `exact_names` counts them too.
        exact_names = dict(names)

        def read(atoms: Sequence[Var | Literal]) -> list[Any]:
            return [
                self._list_constant(x.val) if isinstance(x, Literal) else names[x] for x in atoms
            ]

        def read_exact(atoms: Sequence[Var | Literal]) -> list[Any]:
            return [None if isinstance(x, Literal) else exact_names[x] for x in atoms]

        for equation in jaxpr.eqns:
            arguments = read(equation.invars)
            outputs = equation.outvars
            types_out = [x.aval.str_short() for x in outputs]
            self._precisions.append((read_exact(equation.invars), types_out))
            exact_names |= {out: (len(self._precisions), i) for i, out in enumerate(outputs)}
            if _only_changes_precision(equation):
                names[outputs[0]] = arguments[0]
            else:
                lines.append((equation.primitive.name, arguments, self._list_parameters(equation)))
                names |= {out: (len(lines), i) for i, out in enumerate(outputs)}
        self._precisions.append(read_exact(jaxpr.outvars))
        return [*lines, read(jaxpr.outvars)]

    def _list_parameters(self, equation: JaxprEqn) -> object:
        """List the static parameters of an operation, or its body and its derivative rule."""
        if has_custom_derivative(equation):
            return self._list_program(equation.params["call_jaxpr"]), self._list_derivative(
                equation
            )
        if not is_library(type(equation.primitive)) or not _has_library_implementation(
            equation.primitive
        ):
            self.unseen.append(equation.primitive)
        return [(name, self._list_value(value)) for name, value in sorted(equation.params.items())]

    def _list_derivative(self, equation: JaxprEqn) -> object:
        """List a derivative rule: a library's by its source line, and a user's by its trace."""
        if has_library_derivative(equation):
            about = equation.params["jvp_jaxpr_fun"].debug_info
            return about.func_name, about.func_lineno
        if self._depth == _DEEPEST_RULE:
            return None
        self._depth += 1
        try:
            return self._list_program(_trace_derivative(equation, self._axis_env))
        except InputError:
            raise
        except Exception as error:  # a verb that needs this derivative will meet the error itself
            return type(error).__name__
        finally:
            self._depth -= 1

    def _list_constant(self, value: Numbers) -> object:
        """List a constant. One of floats goes to `numbers`, and only its shape is listed."""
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

    def _list_value(self, value: Any) -> object:
        """List a static parameter of any type. One that cannot be described goes to `unseen`."""
        if isinstance(value, _SELF_DESCRIBING):
            return repr(value)
        if hasattr(value, "eqns"):
            return self._list_program(value)
        if isinstance(value, list | tuple):
            return [*map(self._list_value, value)]
        if isinstance(value, dict):
            return [*map(self._list_value, value.items())]
        if type(value).__module__ in _PLAIN_CLASS_MODULES and getattr(value, "__dict__", None):
            return type(value).__name__, self._list_value(vars(value))
        if isinstance(value, set | frozenset):
            return sorted(repr(self._list_value(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic):
            return self._list_constant(value)
        if isinstance(value, np.dtype):
            self._precisions.append(str(value))
            return value.kind
        if isinstance(value, jax.core.ShapedArray):
            self._precisions.append(value.str_short())
            return value.shape
        if isinstance(value, types.FunctionType):
            if is_library(value) and not value.__closure__:
                return value.__module__, value.__qualname__
        elif is_library(type(value)) and type(value).__module__.endswith(_PLACEMENT_MODULES):
            return repr(value)
        self.unseen.append(value)
        return "unseen"


def as_numpy(value: Numbers) -> Shaped[np.ndarray, "..."]:
    """Return a value as a NumPy array. A random key becomes its bits."""
    if isinstance(value, jax.Array) and is_key(value):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _has_library_implementation(primitive: Primitive) -> bool:
    """Return whether a library implements a primitive. Any code may stand behind a user's."""
    code = getattr(primitive.impl, "func", primitive.impl)
    return is_library(getattr(code, "__func__", code))


def _only_changes_precision(equation: Any) -> bool:
    """Return whether an operation converts floats to floats, or integers to integers."""
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    return any(
        jnp.issubdtype(before, kind) and jnp.issubdtype(after, kind)
        for kind in (jnp.floating, jnp.integer)
    )


def _trace_derivative(equation: Any, axis_env: Sequence[Any]) -> Any:
    """Trace the derivative rule of an operation, by all of its float arguments."""
    kinds = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars]
    closed_over = equation.params["num_consts"]
    floats = [
        index
        for index, kind in enumerate(kinds)
        if index >= closed_over and jnp.issubdtype(kind.dtype, jnp.inexact)
    ]

    def derivative(arguments: list[Any], tangents: list[Any]) -> Any:
        def call(*varied: Any) -> list[Any]:
            new = dict(zip(floats, varied, strict=True))
            results = Operation(equation)(*(new.get(i, each) for i, each in enumerate(arguments)))
            return [each for each in results if jnp.issubdtype(each.dtype, jnp.inexact)]

        point = [arguments[index] for index in floats]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, tangents)
        results, vjp = jax.vjp(call, *point)
        return results, vjp(results)

    return jax.make_jaxpr(derivative, axis_env=axis_env)(kinds, [kinds[index] for index in floats])
