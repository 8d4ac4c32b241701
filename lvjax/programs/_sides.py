"""Evaluating a function of time and abundances on a chosen side of each switch on the abundances.

A switch is a jump, such as a comparison or a rounding; or a kink, such as `max`. Its **mode** is a
whole number that says which formula holds. With the modes held fixed, the function is smooth, and
goes on past the switch; this is known as discontinuity locking. A **margin** is positive where a
mode is the true one, and 0 at its edge, so it serves as the switch's event function.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._types import Numbers, Scalar
from ._interpreter import (
    ABUNDANCE,
    MODE,
    TIME,
    Marked,
    Operation,
    dependencies_of,
    interpret,
    is_float,
)
from ._program import Program

# Past its switch, a formula with one of these may be undefined.
_RESTRICTED_DOMAIN = {"sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh"}
# A longer `scan` is not unrolled, so its switches are not seen.
_LONGEST_LOOP = 64
KeepsMode = Callable[[slice, Array], Array]
"""From the indices of some switches, and their margins, to whether each keeps its given mode."""


class SwitchLayout(NamedTuple):
    """What is known of a function's switches without running it."""

    jumps: tuple[bool, ...]
    """For each switch, whether it is a jump, and not a kink."""
    nested: tuple[bool, ...]
    """For each switch, whether its margin jumps with the mode of another."""
    restricted: bool
    """Whether the function takes a root, a logarithm or the like, and so may fail past a switch."""


class SidedResult(NamedTuple):
    """The results of a function on given sides of its switches, and the state of each switch."""

    results: list[Numbers]
    """The leaves of what the function returns."""
    modes: Float[Array, " switches"]
    """The mode that was used."""
    margins: Float[Array, " switches"]
    """The margin of that mode. One that is not finite is given as ∞."""
    beyond: Float[Array, " switches"]
    """The mode past the nearest edge of that mode."""


class _Side(NamedTuple):
    """One operation in a given mode: its result, its margin, and the mode past the nearest edge."""

    result: Array
    margin: Array
    beyond: Array


class _Switch(NamedTuple):
    """One operation that switches between formulas."""

    true_mode: Array
    side: Callable[[Array], _Side]
    """It evaluates the operation in a given mode."""
    jumps: bool = True
    """Whether it is a jump, and not a kink."""


def switch_layout(function: Callable[[Array, Array], Any], count: int) -> SwitchLayout:
    """Find the switches of a function of the time and `count` abundances."""
    interpreter = _SideInterpreter(None, None)
    jax.eval_shape(lambda: interpreter.run(function, jnp.zeros(()), jnp.ones(count)))
    return SwitchLayout(tuple(interpreter.jumps), tuple(interpreter.nested), interpreter.restricted)


@functools.lru_cache(maxsize=256)
def switch_layout_of_program(program: Program) -> SwitchLayout:
    """Find the switches of a program whose last argument is the abundances."""
    constants, (*others, n) = program.kinds

    def with_zeros(t: Array, n: Array) -> Any:
        zero_constants, zero_arguments = jax.tree.map(
            lambda kind: jnp.zeros(kind.shape, kind.dtype), (constants, others)
        )
        return program(zero_constants, *zero_arguments, n)

    return switch_layout(with_zeros, *n.shape)


def evaluate_on_sides(
    function: Callable[[Array, Array], PyTree],
    t: Scalar,
    n: Float[Array, " species"],
    modes: Float[Array, " switches"] | None,
    kept: KeepsMode | None = None,
) -> SidedResult:
    """Evaluate `function(t, n)` with each switch in the given mode, or with None in its true one.

    If `kept` is given, only the switches that it picks keep their `modes`, and the others take
    their true ones. It is asked in the program's order, so it sees the effect of earlier choices.
    """
    return _SideInterpreter(modes, kept).run(function, t, n)


class _SideInterpreter:
    """It runs a function once with its switches in given modes, and lists the switches it meets."""

    def __init__(self, modes: Array | None, kept: KeepsMode | None) -> None:
        self.modes = modes
        self.kept = kept
        self.restricted = False
        self.jumps: list[bool] = []
        self.nested: list[bool] = []
        # For each operation that switches: its modes, its margins and the modes beyond. The first
        # row is empty, so that there is always something to concatenate.
        self.rows: list[tuple[Array, ...]] = [(jnp.zeros(0),) * 3]

    def run(self, function: Callable[[Array, Array], PyTree], t: Scalar, n: Array) -> SidedResult:
        time = jnp.asarray(t, n.dtype)
        program = jax.make_jaxpr(lambda t, n: function(t, n))(time, n)
        results = interpret(program, [Marked(time, TIME), Marked(n, ABUNDANCE)], Marked, self._rule)
        modes, margins, beyond = map(jnp.concatenate, zip(*self.rows, strict=True))
        margins = jnp.where(jnp.isfinite(margins), margins, jnp.inf)
        return SidedResult([each.value for each in results], modes, margins, beyond)

    def _rule(self, operation: Operation, inputs: list[Marked]) -> list[Marked]:
        arrays = [each.value for each in inputs]
        reads = dependencies_of(inputs)
        if reads & (ABUNDANCE | MODE) and operation.may_be_switch:
            if operation.name == "cond":
                return self._run_cond(operation, inputs)
            if operation.name == "scan" and _is_worth_unrolling(operation, inputs):
                return self.run_scan(operation, inputs, operation.params["length"])
            if operation.body is not None and operation.name != "searchsorted":
                return interpret(operation.body, inputs, Marked, self._rule)
            self.restricted |= operation.name in _RESTRICTED_DOMAIN
            # What depends on modes alone is constant while they are held, so it is no new switch.
            switch = None if reads == MODE else _as_switch(operation, inputs)
            if switch is not None:
                result = self._run_switch(switch, reads)
                if not switch.jumps:
                    return [Marked(result, reads)]
                # Between its jumps a remainder follows its argument. Any other jump is constant.
                return [Marked(result, (reads | MODE) if operation.name == "rem" else MODE)]
        return [Marked(result, reads) for result in operation(*arrays)]

    def _run_switch(self, switch: _Switch, reads: int) -> Array:
        """Choose the modes of one operation, list its switches, and return its result."""
        true_mode = jax.lax.stop_gradient(jnp.asarray(switch.true_mode, float))
        indices = slice(len(self.jumps), len(self.jumps) + true_mode.size)
        mode = true_mode if self.modes is None else self.modes[indices].reshape(true_mode.shape)
        if self.kept is not None:
            kept = self.kept(indices, switch.side(mode).margin.ravel())
            mode = jnp.where(kept.reshape(true_mode.shape), mode, true_mode)
        side = switch.side(mode)
        beyond = jax.lax.stop_gradient(jnp.asarray(side.beyond, float))
        self.rows.append((mode.ravel(), jnp.asarray(side.margin, float).ravel(), beyond.ravel()))
        self.jumps += [switch.jumps] * true_mode.size
        self.nested += [bool(reads & MODE)] * true_mode.size
        return side.result

    def run_scan(self, loop: Operation, inputs: list[Marked], turns: int) -> list[Marked]:
        """Unroll the first `turns` iterations of a `scan`, and return their results."""
        body = loop.params["jaxpr"]
        direction = -1 if loop.params["reverse"] else 1
        # The inputs are the constants, the carry, and the arrays that are scanned. Only those last,
        # and the stacked results, have one axis more outside the body than inside.
        pairs = zip(inputs, body.in_avals, strict=True)
        scanned_start = sum(np.ndim(each.value) == kind.ndim for each, kind in pairs)
        pairs = zip(loop.results, body.out_avals, strict=True)
        carry_size = sum(each.ndim == kind.ndim for each, kind in pairs)
        constants = inputs[: scanned_start - carry_size]
        carry = inputs[scanned_start - carry_size : scanned_start]
        rows = []
        for turn in range(loop.params["length"])[::direction][:turns]:
            slices = [each._replace(value=each.value[turn]) for each in inputs[scanned_start:]]
            results = interpret(body, [*constants, *carry, *slices], Marked, self._rule)
            carry = results[:carry_size]
            rows.append(results[carry_size:])
        stacked = [
            Marked(jnp.stack([each.value for each in column]), dependencies_of(column))
            for column in zip(*rows[::direction], strict=True)
        ]
        return carry + stacked

    def _run_cond(self, operation: Operation, inputs: list[Marked]) -> list[Marked]:
        """Run every branch of a `cond`. One that is not taken passes no gradient, not even NaN."""
        index, *operands = inputs
        rows_before = len(self.rows)
        cases = []
        for number, branch in enumerate(operation.params["branches"]):
            guarded = [
                each._replace(value=_gradient_only_if(index.value == number, each.value))
                for each in operands
            ]
            cases.append(interpret(branch, guarded, Marked, self._rule))
        reads = [dependencies_of([index, *options]) for options in zip(*cases, strict=True)]
        if len(self.rows) == rows_before:
            # No branch has a switch of its own, so the `cond` can stay as it is.
            return [*map(Marked, operation(*(each.value for each in inputs)), reads)]
        results = [
            jax.lax.select_n(index.value, *(jnp.asarray(each.value) for each in options))
            for options in zip(*cases, strict=True)
        ]
        return [*map(Marked, results, reads)]


def _is_worth_unrolling(loop: Operation, inputs: list[Marked]) -> bool:
    """Return whether a `scan` is short, and has jumps that do not depend on one another.

    In a bisection each jump depends on the last. Two iterations are enough to tell.
    """
    if not 0 < loop.params["length"] <= _LONGEST_LOOP:
        return False
    interpreter = _SideInterpreter(None, None)
    without_modes = [each._replace(reads=each.reads & ~MODE) for each in inputs]

    def two_turns() -> None:
        interpreter.run_scan(loop, without_modes, 2)

    jax.eval_shape(two_turns)
    return any(interpreter.jumps) and not any(interpreter.nested)


def _gradient_only_if(taken: Array, value: Numbers) -> Numbers:
    return jnp.where(taken, value, jax.lax.stop_gradient(value)) if is_float(value) else value


def _as_switch(operation: Operation, inputs: list[Marked]) -> _Switch | None:
    """Return an operation as a switch, or None if it is none."""
    name = operation.name
    arrays = [each.value for each in inputs]
    if not arrays:
        return None
    x = arrays[-1] if name == "searchsorted" else arrays[0]
    if not is_float(x):
        return None
    if name in ("lt", "le", "gt", "ge"):
        gap = x - arrays[1] if name in ("gt", "ge") else arrays[1] - x
        return _condition_switch(operation(*arrays)[0], gap, lambda holds: holds)
    if name in ("max", "min", "abs"):
        switch = _kink_switch(name, inputs)
    elif name in ("argmax", "argmin", "reduce_max", "reduce_min"):
        switch = _extremum_switch(x, name, operation.params["axes"])
    elif name == "searchsorted" and np.ndim(arrays[0]) == 1:
        switch = _search_switch(operation, arrays)
    elif name == "sign":
        switch = _sign_switch(x)
    else:
        switch = _rounding_switch(operation, arrays)
    return None if switch is None else _with_dtype_of(switch, operation)


def _kink_switch(name: str, inputs: list[Marked]) -> _Switch:
    """Return the switch of `max`, `min` or `abs`, which picks a in mode 1 and b in mode 0."""
    # a wins a tie, and then gives the derivative. So it is an argument that is not constant.
    if name == "abs":
        a, b = inputs[0].value, -inputs[0].value
    elif inputs[0].reads:
        a, b = inputs[0].value, inputs[1].value
    else:
        a, b = inputs[1].value, inputs[0].value
    picks_a, gap = (a <= b, b - a) if name == "min" else (a >= b, a - b)
    # As in the operation itself, a NaN in either argument gives NaN.
    nan = jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.nan, 0)
    switch = _condition_switch(picks_a, gap, lambda holds: jnp.where(holds, a, b) + nan)
    return switch._replace(jumps=False)


def _search_switch(operation: Operation, arrays: list[Numbers]) -> _Switch:
    """Return the switch of `searchsorted`, whose mode is the index that it finds."""
    edges = jnp.concatenate([-np.full(1, np.inf), arrays[0], np.full(1, np.inf)])

    def ends(mode: Array) -> tuple[Array, Array]:
        return edges[mode.astype(int)], edges[mode.astype(int) + 1]

    return _interval_switch(operation(*arrays)[0], arrays[-1], ends)


def _sign_switch(x: Array) -> _Switch:
    """Return the switch of `sign`, whose mode is −1, 0 or 1."""

    def side(mode: Array) -> _Side:
        margin = jnp.where(mode == 0, -jnp.abs(x), mode * x)
        return _Side(mode, margin, jnp.where(mode == 0, jnp.sign(x), -mode))

    return _Switch(jnp.sign(x), side)


def _rounding_switch(operation: Operation, arrays: list[Numbers]) -> _Switch | None:
    """Return the switch of a rounding, a remainder or a conversion to integers; or else None."""
    name, x = operation.name, arrays[0]

    def truncation_ends(mode: Array) -> tuple[Array, Array]:
        """Rounding toward 0 gives 0 on (−1, 1), 1 on [1, 2), −1 on (−2, −1], and so on."""
        return mode - (mode <= 0), mode + (mode >= 0)

    if name in ("floor", "ceil", "round"):
        # How far below a whole number its interval begins.
        below = {"floor": 0, "ceil": 1, "round": 0.5}[name]
        return _interval_switch(operation(x)[0], x, lambda m: (m - below, m - below + 1))
    if name == "rem":
        divisor = arrays[1]
        quotient = jnp.round((x - operation(*arrays)[0]) / divisor)
        return _interval_switch(quotient, x / divisor, truncation_ends, lambda m: x - m * divisor)
    if name == "convert_element_type" and jnp.issubdtype(operation.dtype, jnp.integer):
        return _interval_switch(jnp.trunc(x), x, truncation_ends)
    return None


def _with_dtype_of(switch: _Switch, operation: Operation) -> _Switch:
    """Return the switch with its result converted to the dtype of the operation's."""

    def converted_side(mode: Array) -> _Side:
        side = switch.side(mode)
        return side._replace(result=side.result.astype(operation.dtype))

    return switch._replace(side=converted_side)


def _condition_switch(true_mode: Array, gap: Array, result: Callable[[Array], Array]) -> _Switch:
    """Return a switch whose mode is 1 where `gap` is positive, and 0 where it is negative."""

    def side(mode: Array) -> _Side:
        return _Side(result(mode > 0), jnp.where(mode > 0, gap, -gap), 1 - mode)

    return _Switch(true_mode, side)


def _interval_switch(
    true_mode: Array,
    value: Array,
    ends: Callable[[Array], tuple[Array, Array]],
    result: Callable[[Array], Array] = lambda mode: mode,
) -> _Switch:
    """Return a switch with a mode for each interval of `value`, counted upward.

    `ends` gives the interval of a mode, and `result` the operation's result in it.
    """

    def side(mode: Array) -> _Side:
        low, high = ends(mode)
        nearer_low = value - low < high - value
        return _Side(
            result(mode),
            margin=jnp.where(nearer_low, value - low, high - value),
            beyond=mode + 1 - 2 * nearer_low,
        )

    return _Switch(true_mode, side)


def _extremum_switch(values: Array, name: str, axes: tuple[int, ...]) -> _Switch:
    """Return the switch of a maximum or minimum along some axes. Its mode is the winner's index."""
    sign = 1 if name.endswith("max") else -1
    gives_index = name.startswith("arg")
    # The candidates are put along one last axis, with signs such that the greatest wins.
    values = jnp.moveaxis(sign * values, axes, np.arange(-len(axes), 0).tolist())
    values = values.reshape(*values.shape[: -len(axes)], -1)

    def side(mode: Array) -> _Side:
        is_chosen = np.arange(values.shape[-1]) == mode[..., None]
        chosen = jnp.where(is_chosen, values, 0).sum(axis=-1)
        others = jnp.where(is_chosen, -jnp.inf, values)
        rival = jnp.argmax(others, axis=-1)
        margin = chosen - jnp.take_along_axis(others, rival[..., None], axis=-1)[..., 0]
        return _Side(mode if gives_index else sign * chosen, margin, rival)

    return _Switch(jnp.argmax(values, axis=-1), side, jumps=gives_index)
