"""The verb `boundaries`: bifurcations as curves in two parameters."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import as_vector, describe_shape, is_traced
from .._errors import InputError, warn
from ..compiling import quick_jit
from ..models import FieldModel, Model
from ..solving import irregular_grid
from ..stability import (
    FOR_SEASONS,
    Coordinates,
    SpeciesOption,
    coordinates_for_family,
    family_frozen_in_time,
    growth_rate_of_family,
)
from ._continuation import Path, Signs, pseudo_arclength
from ._ranges import check_range, just_inside, ranges_of
from ._search import check_search, search
from ._singular_points import SingularPoint, singular_points
from ._test_functions import (
    BIFURCATION_KINDS,
    BORDER,
    BORDER_COLLISION,
    FOLD,
    HOPF,
    PATTERN,
    TRANSCRITICAL,
    ScaledFamily,
    path_slots,
    scaled_family,
)
from ._watching import passes

_LINES = 8


class _Curve(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    abundance: np.ndarray
    kind: str
    invader: str | None
    """The species that enters or leaves, along a transcritical curve."""
    changes_outcome: bool


class Boundary(_Curve):
    """A curve of bifurcations of one kind."""

    points: tuple[SingularPoint, ...] = ()
    """The cusps and Bogdanov–Takens points on it, each with `kind`, `x`, `y` and `abundance`."""

    def __repr__(self) -> str:
        who = f" of {self.invader}" if self.invader else ""
        start, end = (f"({self.x[i]:.4g}, {self.y[i]:.4g})" for i in (0, -1))
        effect = "changes" if self.changes_outcome else "keeps"
        marks = "".join(f"; {p.kind} at ({p.x:.6g}, {p.y:.6g})" for p in self.points)
        return f"Boundary({self.kind}{who} from {start} to {end}; {effect} the outcome{marks})"


def boundaries(
    family: Callable[[Any, Any], Model | FieldModel],
    x_range: Any,
    y_range: Any,
    *,
    totals_of: Any = None,
    at_time: Any = None,
    species: SpeciesOption = None,
    ring: bool = False,
    steps: int = 200,
) -> list[Boundary]:
    """The curves of the bifurcations of equilibria, and of patterns, in a box of two parameters.

    A curve is found if it crosses one of eight lines along either parameter; for a field, also
    one along each edge. It is then followed both ways, and is cut where it starts or stops
    changing the outcome. Its cusps and Bogdanov–Takens points are solved for.

    Args:
        family: A function from two numbers, x and y, to a model, written with `jax.numpy`.
        x_range: The lowest and the highest x.
        y_range: The lowest and the highest y.
        totals_of: For a closed system, the start that sets its totals.
        at_time: When to hold still a model that changes in time, even one with a `period`.
        species: Their number or names, if the model leaves that open.
        ring: For a field, whether to count only the waves that fit its domain.
        steps: No step is longer than 1 / `steps` of either range.
    """
    low, high = np.array([check_pair(x_range, "x"), check_pair(y_range, "y")], float).T
    corners = list(itertools.product(*np.transpose(just_inside(low, high))))
    family = family_frozen_in_time(family, at_time, species)
    view = coordinates_for_family(family, low, high, species, totals_of)
    view.lacks_start("Give totals_of.")
    rate = growth_rate_of_family(
        family, corners[0], species, ring, advice=FOR_SEASONS, seen=view.of
    )
    for corner in corners[1:]:
        family(*corner)
    if is_traced(rate):
        raise InputError("boundaries returns curves of any length, so it cannot be traced.")
    steps = check_search(rate, steps)
    plane = jax.tree.map(np.asarray, scaled_family(rate, ranges_of(rate, family, low, high)))
    curves: list[tuple[np.ndarray, int, np.ndarray]] = []
    found: list[tuple[np.ndarray, Boundary]] = []
    for start, heading, present, test in _crossings(plane, steps):
        same = (c for who, what, c in curves if (who == present).all() and what == test)
        if any(_runs_through(curve, start) for curve in same):
            continue
        points, kinds, changes = _both_ways(plane, present, test, start, heading, steps)
        curves.append((present, test, points))
        found += _pieces(plane, present, test, points, kinds, changes)
    return [_outward(each, view) for each in _once_each(found)]


def _outward(curve: Boundary, view: Coordinates) -> Boundary:
    own = Boundary(*curve._replace(abundance=view.outward(curve.abundance)))
    own.points = tuple(x._replace(abundance=view.outward(x.abundance)) for x in curve.points)
    return own


def _once_each(pieces: list[tuple[np.ndarray, Boundary]]) -> list[Boundary]:
    """Where two curves meet, one may lead into the other, which is then followed twice."""
    kept: list[int] = []
    for number in sorted(range(len(pieces)), key=lambda i: -np.ptp(pieces[i][0], axis=0).sum()):
        points, piece = pieces[number]
        alike = [pieces[i][0] for i in kept if pieces[i][1][3:5] == piece[3:5]]
        some = points[np.linspace(0, len(points) - 1, 12).astype(int)[1:-1]]
        if not all(any(_runs_through(curve, point) for curve in alike) for point in some):
            kept.append(number)
    return [pieces[number][1] for number in sorted(kept)]


def check_pair(ends: Any, name: str) -> tuple[Any, Any]:
    """The two ends of the range of x or y."""
    ends = as_vector(ends, f"{name}_range")
    if len(ends) != 2 or is_traced(ends):
        raise InputError(f"{name}_range must be two plain numbers, but is {describe_shape(ends)}.")
    return check_range(ends[0], ends[1], f"The {name} range")


def _crossings(
    plane: ScaledFamily, steps: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
    """Bifurcations on lines across the box: the point, a way off the line, the subset, the test."""
    # A field is often uniform only in a small corner, where its ranges are short.
    rim = [0.0021, 0.9979] if plane.rate.waves else []
    for free, place in itertools.product((0, 1), [*irregular_grid(_LINES), *rim]):
        line = dataclasses.replace(
            plane, origin=place * plane.axes[1 - free], axes=plane.axes[:, [free]]
        )
        events, present, unresolved, _ = search(line, steps, draw=False)
        if not np.isnan(unresolved):
            warn("The model jumps or is undefined somewhere, so a boundary may be missing.")
        for point, test, who in zip(events.point, events.test, present, strict=True):
            start = np.insert(point, plane.count + 1 - free, place)
            yield start, np.eye(len(start))[plane.count + 1 - free], who, int(test)


def _runs_through(curve: np.ndarray, point: np.ndarray) -> bool:
    return bool(passes(curve[:-1], curve[1:], point).any())


def _both_ways(
    plane: ScaledFamily,
    present: np.ndarray,
    test: int,
    start: np.ndarray,
    heading: np.ndarray,
    steps: int,
) -> list[np.ndarray]:
    halves = []
    for way in (1, -1):
        path, *labels = jax.tree.map(
            np.asarray, _follow(plane, present, np.int32(test), start, way * heading, steps)
        )
        if path.length == len(path.points):
            warn("A boundary was too long to follow to its end.")
        points = path.points[: path.length]
        inside = (np.abs(points[:, -2:] - 0.5) <= 0.5).all(axis=1)
        inside &= (~present | (points[:, :-2] >= 0)).all(axis=1)
        halves.append([each[: path.length][inside] for each in (points, *labels)])
        if path.closed:
            return halves[0]
    return [np.concatenate([back[:0:-1], on]) for on, back in zip(*halves, strict=True)]


@quick_jit
def _follow(
    plane: ScaledFamily, present: Array, test: Array, start: Array, heading: Array, steps: int
) -> tuple[Path, Array, Array]:
    def conditions(u: Array) -> Array:
        return jnp.append(plane.residual(u, present), plane.test(u, present, test))

    def watch(u: Array) -> Signs:
        # Steps then close in on the points at which another rate passes 0.
        tests, noise, margins = plane.signs(u, present)
        return Signs(tests, 30 * noise, margins)

    def labels(u: Array) -> tuple[Array, Array]:
        turns = plane.spectrum(u, present)[test].imag != 0
        # The longest waves only repeat what uniform pushes do.
        wave = jnp.where(jnp.isnan(plane.wavenumber(u, present)), 0, PATTERN)
        cases = [test == BORDER, test < plane.count, plane.is_wave(test), turns]
        kind = jnp.select(cases, [BORDER_COLLISION, TRANSCRITICAL, wave, HOPF], FOLD)
        return kind, plane.changes_outcome(u, present, test)

    path = pseudo_arclength(
        conditions, watch, start, heading, lambda u: plane.longest(u, steps), path_slots(steps)
    )
    return path, *jax.vmap(labels)(path.points)


def _pieces(
    plane: ScaledFamily,
    present: np.ndarray,
    test: int,
    points: np.ndarray,
    kinds: np.ndarray,
    changes: np.ndarray,
) -> Iterator[tuple[np.ndarray, Boundary]]:
    cuts = np.flatnonzero((np.diff(kinds) != 0) | (changes[1:] != changes[:-1])) + 1
    for rows in np.split(np.arange(len(points)), cuts):
        if len(rows) > 1 and kinds[rows[0]] and not (plane.rate.linear and kinds[rows[0]] == FOLD):
            x, y = plane.parameters(points[rows]).T
            invader = plane.rate.species[test] if 0 <= test < plane.count else None
            abundance = plane.abundance(points[rows], present)
            kind = BIFURCATION_KINDS[kinds[rows[0]]]
            piece = Boundary(x, y, abundance, kind, invader, bool(changes[rows[0]]))
            if kind in ("fold", "hopf") and not plane.rate.linear:
                piece.points = tuple(
                    each
                    for point, each in singular_points(plane, present, points[rows])
                    if _touches(points[rows], point) and (kind, each.kind) != ("hopf", "cusp")
                )
            yield points[rows], piece


def _touches(curve: np.ndarray, point: np.ndarray) -> bool:
    """A piece stops just short of where it is cut."""
    return _runs_through(curve, point) or np.abs(curve[[0, -1]] - point).max(axis=1).min() < 2e-3
