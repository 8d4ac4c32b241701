"""A function of time and abundances, held on one side of each switch that the abundances set off.

A switch is a jump, such as a comparison or a rounding; or a kink, such as `max`. Its **mode** is a
whole number that says which formula holds. With the modes held, the function is smooth, and goes on
past the switch. A **margin** is positive where a mode is the true one, and 0 at its edge.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._interpreter import ABUNDANCE, MODE, TIME, Marked, Operation, interpret, is_float, read_by
from ._program import Program

# Past its switch, a formula with one of these may be undefined.
_RESTRICTED = {"sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh"}
_LONGEST_LOOP = 64
Kept = Callable[[slice, Array], Array]


class SwitchLayout(NamedTuple):
    """What is known of a function's switches without running it. Flags are by switch."""

    jumps: tuple[bool, ...]
    nested: tuple[bool, ...]
    """Those whose margin jumps with the mode of another."""
    restricted: bool


class SidedResult(NamedTuple):
    """The results; and each switch's mode, its margin, and the mode past its nearest edge."""

    results: list[Any]
    modes: Array
    margins: Array
    beyond: Array


class _Side(NamedTuple):
    result: Array
    margin: Array
    beyond: Array


class _Switch(NamedTuple):
    mode: Array
    """The true one."""
    held: Callable[[Array], _Side]
    jumps: bool = True


def switch_layout(function: Callable[[Array, Array], Any], count: int) -> SwitchLayout:
    """That of a function of the time and `count` abundances."""
    reader = _Reader(None, None)
    jax.eval_shape(lambda: reader.run(function, jnp.zeros(()), jnp.ones(count)))
    return SwitchLayout(tuple(reader.jumps), tuple(reader.nested), reader.restricted)


@functools.lru_cache(maxsize=256)
def switch_layout_of_program(program: Program) -> SwitchLayout:
    """That of a program whose last argument is the abundances."""
    constants, (*others, n) = program.kinds

    def with_zeros(t: Array, n: Array) -> Any:
        blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), (constants, others))
        return program(blank[0], *blank[1], n)

    return switch_layout(with_zeros, *n.shape)


def evaluate_on_sides(
    function: Callable[[Array, Array], Any],
    t: Array,
    n: Array,
    modes: Array | None,
    kept: Kept | None = None,
) -> SidedResult:
    """With no `modes`, the true ones are taken. `kept` is given the place of some switches in the
    list, and their margins, and says which keep their modes. By default all do."""
    return _Reader(modes, kept).run(function, t, n)


class _Reader:
    def __init__(self, modes: Array | None, kept: Kept | None) -> None:
        self.modes, self.kept, self.restricted = modes, kept, False
        self.jumps, self.nested, self.rows = [], [], [(jnp.zeros(0),) * 3]

    def run(self, function: Callable[[Array, Array], Any], t: Array, n: Array) -> SidedResult:
        t = jnp.asarray(t, n.dtype)
        program = jax.make_jaxpr(lambda t, n: function(t, n))(t, n)
        results = interpret(program, [Marked(t, TIME), Marked(n, ABUNDANCE)], Marked, self._rule)
        modes, margins, beyond = map(jnp.concatenate, zip(*self.rows, strict=True))
        margins = jnp.where(jnp.isfinite(margins), margins, jnp.inf)
        return SidedResult([each.value for each in results], modes, margins, beyond)

    def _rule(self, operation: Operation, inputs: list[Marked]) -> list[Marked]:
        arrays, reads = [each.value for each in inputs], read_by(inputs)
        if reads & (ABUNDANCE | MODE) and operation.is_watched:
            if operation.name == "cond":
                return self._chosen(operation, inputs)
            if operation.name == "scan" and _is_worth_unrolling(operation, inputs):
                return self.unrolled(operation, inputs, operation.params["length"])
            if operation.body is not None and operation.name != "searchsorted":
                return interpret(operation.body, inputs, Marked, self._rule)
            self.restricted |= operation.name in _RESTRICTED
            if reads != MODE and (switch := _switch(operation, inputs)) is not None:
                smooth = reads if operation.name == "rem" or not switch.jumps else 0
                return [Marked(self._held(switch, reads), smooth | MODE * switch.jumps)]
        return [Marked(result, reads) for result in operation(*arrays)]

    def _held(self, switch: _Switch, reads: int) -> Array:
        mode = true = jax.lax.stop_gradient(jnp.asarray(switch.mode, float))
        place = slice(len(self.jumps), len(self.jumps) + true.size)
        if self.modes is not None:
            mode = self.modes[place].reshape(true.shape)
        if self.kept is not None:
            kept = self.kept(place, switch.held(mode).margin.ravel())
            mode = jnp.where(kept.reshape(true.shape), mode, true)
        side = switch.held(mode)
        beyond = jax.lax.stop_gradient(jnp.asarray(side.beyond, float))
        self.rows.append((mode.ravel(), jnp.asarray(side.margin, float).ravel(), beyond.ravel()))
        self.jumps += [switch.jumps] * true.size
        self.nested += [bool(reads & MODE)] * true.size
        return side.result

    def unrolled(self, loop: Operation, inputs: list[Marked], turns: int) -> list[Marked]:
        """The results of so many turns of a `scan`. What it scans has one axis more outside."""
        body, way = loop.params["jaxpr"], -1 if loop.params["reverse"] else 1
        pairs = zip(inputs, body.in_avals, strict=True)
        whole = sum(np.ndim(each.value) == kind.ndim for each, kind in pairs)
        pairs = zip(loop.results, body.out_avals, strict=True)
        carried = sum(each.ndim == kind.ndim for each, kind in pairs)
        fixed, carry, rows = inputs[: whole - carried], inputs[whole - carried : whole], []
        for turn in range(loop.params["length"])[::way][:turns]:
            own = [each._replace(value=each.value[turn]) for each in inputs[whole:]]
            results = interpret(body, [*fixed, *carry, *own], Marked, self._rule)
            carry, rows = results[:carried], [*rows, results[carried:]]
        columns = map(list, zip(*rows[::way], strict=True))
        return carry + [Marked(jnp.stack([x.value for x in c]), read_by(c)) for c in columns]

    def _chosen(self, operation: Operation, inputs: list[Marked]) -> list[Marked]:
        """Every branch is computed, but one that is not taken passes no gradient, not even NaN."""
        (index, *rest), before, cases = inputs, len(self.rows), []
        for number, branch in enumerate(operation.params["branches"]):
            own = [
                each._replace(value=_only_if(index.value == number, each.value)) for each in rest
            ]
            cases.append(interpret(branch, own, Marked, self._rule))
        reads = [read_by([index, *options]) for options in zip(*cases, strict=True)]
        if len(self.rows) == before:
            return [*map(Marked, operation(*(each.value for each in inputs)), reads)]
        options = ([jnp.asarray(each.value) for each in same] for same in zip(*cases, strict=True))
        return [*map(Marked, (jax.lax.select_n(index.value, *each) for each in options), reads)]


def _is_worth_unrolling(loop: Operation, inputs: list[Marked]) -> bool:
    """Whether a short loop makes jumps, and not each out of the last, as a bisection does."""
    if not 0 < loop.params["length"] <= _LONGEST_LOOP:
        return False
    reader = _Reader(None, None)
    unmoved = [each._replace(reads=each.reads & ~MODE) for each in inputs]
    jax.eval_shape(lambda: reader.unrolled(loop, unmoved, 2) and None)
    return any(reader.jumps) and not any(reader.nested)


def _only_if(taken: Array, value: Any) -> Any:
    return jnp.where(taken, value, jax.lax.stop_gradient(value)) if is_float(value) else value


def _switch(operation: Operation, inputs: list[Marked]) -> _Switch | None:
    """This operation as a switch, if it is one."""
    name, arrays = operation.name, [each.value for each in inputs]
    if not arrays or not is_float(first := arrays[-1 if name == "searchsorted" else 0]):
        return None
    if name in ("lt", "le", "gt", "ge"):
        gap = first - arrays[1] if name[0] == "g" else arrays[1] - first
        return _either(operation(*arrays)[0], gap, lambda holds: holds)
    if name in ("max", "min", "abs"):
        # At a tie, the one that moves with the abundances gives the derivative.
        a, b = (first, -first) if name == "abs" else arrays[:: 1 if inputs[0].reads else -1]
        true, gap = (a <= b, b - a) if name == "min" else (a >= b, a - b)
        nan = jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.nan, 0)
        kink = _either(true, gap, lambda holds: jnp.where(holds, a, b) + nan)
        return _typed(kink._replace(jumps=False), operation)
    if name in ("argmax", "argmin", "reduce_max", "reduce_min"):
        return _typed(_greatest(first, name, operation.params["axes"]), operation)
    if name == "searchsorted" and np.ndim(arrays[0]) == 1:
        edges = jnp.concatenate([-np.full(1, np.inf), arrays[0], np.full(1, np.inf)])

        def ends(mode: Array) -> tuple[Array, Array]:
            return edges[mode.astype(int)], edges[mode.astype(int) + 1]

        return _typed(_between(operation(*arrays)[0], first, ends), operation)
    if name == "sign":

        def held(mode: Array) -> _Side:
            margin = jnp.where(mode == 0, -jnp.abs(first), mode * first)
            return _Side(mode, margin, jnp.where(mode == 0, jnp.sign(first), -mode))

        return _typed(_Switch(jnp.sign(first), held), operation)
    return _rounding(operation, arrays)


def _rounding(operation: Operation, arrays: list[Any]) -> _Switch | None:
    name, first = operation.name, arrays[0]

    def toward_zero(mode: Array) -> tuple[Array, Array]:
        return mode - (mode <= 0), mode + (mode >= 0)

    if name in ("floor", "ceil", "round"):
        below = {"floor": 0, "ceil": 1, "round": 0.5}[name]
        switch = _between(operation(first)[0], first, lambda m: (m - below, m - below + 1))
    elif name == "rem":
        whole = jnp.round((first - operation(*arrays)[0]) / arrays[1])
        switch = _between(whole, first / arrays[1], toward_zero, lambda m: first - m * arrays[1])
    elif name == "convert_element_type" and jnp.issubdtype(operation.dtype, jnp.integer):
        switch = _between(jnp.trunc(first), first, toward_zero)
    else:
        return None
    return _typed(switch, operation)


def _typed(switch: _Switch, operation: Operation) -> _Switch:
    def held(mode: Array) -> _Side:
        side = switch.held(mode)
        return side._replace(result=side.result.astype(operation.dtype))

    return switch._replace(held=held)


def _either(true: Array, gap: Array, result: Callable[[Array], Array]) -> _Switch:
    """A condition that holds where `gap` is positive."""
    return _Switch(true, lambda m: _Side(result(m > 0), jnp.where(m > 0, gap, -gap), 1 - m))


def _between(
    true: Array,
    value: Array,
    ends: Callable[[Array], tuple[Array, Array]],
    result: Callable[[Array], Array] = lambda mode: mode,
) -> _Switch:
    """A mode for each stretch of a line, counted upward."""

    def held(mode: Array) -> _Side:
        low, high = ends(mode)
        lower = value - low < high - value
        return _Side(
            result(mode), jnp.where(lower, value - low, high - value), mode + 1 - 2 * lower
        )

    return _Switch(true, held)


def _greatest(values: Array, name: str, axes: tuple[int, ...]) -> _Switch:
    """The greatest or the least along some axes, or its place."""
    sign, last = 1 if name.endswith("max") else -1, np.arange(-len(axes), 0)
    values = jnp.moveaxis(sign * values, axes, last.tolist())
    values = values.reshape(*values.shape[: -len(axes)], -1)

    def held(mode: Array) -> _Side:
        own = np.arange(values.shape[-1]) == mode[..., None]
        chosen, rest = jnp.where(own, values, 0).sum(axis=-1), jnp.where(own, -jnp.inf, values)
        rival = jnp.argmax(rest, axis=-1)
        margin = chosen - jnp.take_along_axis(rest, rival[..., None], axis=-1)[..., 0]
        return _Side(mode if name.startswith("arg") else sign * chosen, margin, rival)

    return _Switch(jnp.argmax(values, axis=-1), held, jumps=name.startswith("arg"))
