"""The verb `boundaries`: bifurcations as curves in two parameters.

The search of `bifurcations` is run along a few lines across the box. From each point that it finds,
the curve on which the same test stays 0 is followed by pseudo-arclength continuation.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._checks import as_vector, describe_shape, is_traced
from .._errors import InputError, warn
from .._types import Initial, Numbers, Scalar, Vector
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
from ._continuation import Monitors, Path, pseudo_arclength
from ._ranges import check_range, just_inside, ranges_of
from ._search import check_search, search_subsets
from ._singular_points import SingularPoint, singular_points
from ._test_functions import (
    BIFURCATION_KINDS,
    BORDER,
    BORDER_COLLISION,
    FOLD,
    HOPF,
    NO_BIFURCATION,
    NOISE_MARGIN,
    PATTERN,
    TRANSCRITICAL,
    ScaledFamily,
    ScaledPoint,
    Subset,
    path_slots,
    scaled_family,
)
from ._watching import passes_through

# This many lines are searched along each parameter.
_LINES = 8
# A field is often uniform only in a small corner, where its ranges are short. So it has lines at
# these positions too.
_EDGE_LINES = [0.0021, 0.9979]


class _BoundaryFields(NamedTuple):
    """The fields of a `Boundary` as a tuple. Its `points` are no part of that."""

    x: Float[np.ndarray, " points"]
    y: Float[np.ndarray, " points"]
    abundance: Float[np.ndarray, "points species"]
    kind: str
    invader: str | None
    changes_outcome: bool


class Boundary(_BoundaryFields):
    """A curve of bifurcations of one kind in two parameters, as `boundaries` returns it.

    Attributes:
        x: The first parameter along the curve, of shape (points,).
        y: The second parameter, of shape (points,).
        abundance: The equilibrium that bifurcates at each point, of shape (points, species).
        kind: `"transcritical"`, `"fold"`, `"hopf"`, `"border-collision"` or, in space, `"pattern"`.
        invader: The species that enters or leaves along a transcritical curve; otherwise None.
        changes_outcome: Whether a stable state is involved, all along the curve.
        points: The cusps and Bogdanov–Takens points on it. Each has `x`, `y`, `abundance`, and a
            `kind` of `"cusp"` or `"bogdanov-takens"`.

    Examples:
        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(a12, a21):
        ...     return lv.Competition([1, 0.8], [100, 80], alpha=[[1, a12], [a21, 1]])
        >>> curves = lv.boundaries(family, (0, 1), (0, 2))
        >>> curve = next(each for each in curves if each.changes_outcome)
        >>> print(curve.kind, curve.invader, curve.y[0].round(3), curve.abundance[0].round(3))
        transcritical 2 0.8 [100.   0.]
    """

    points: tuple[SingularPoint, ...] = ()

    def __repr__(self) -> str:
        who = f" of {self.invader}" if self.invader else ""
        start, end = (f"({self.x[i]:.4g}, {self.y[i]:.4g})" for i in (0, -1))
        effect = "changes" if self.changes_outcome else "keeps"
        marks = "".join(f"; {p.kind} at ({p.x:.6g}, {p.y:.6g})" for p in self.points)
        return f"Boundary({self.kind}{who} from {start} to {end}; {effect} the outcome{marks})"


def boundaries(
    family: Callable[[Numbers, Numbers], Model | FieldModel],
    x_range: Vector,
    y_range: Vector,
    *,
    totals_of: Initial | None = None,
    at_time: Scalar | None = None,
    species: SpeciesOption = None,
    ring: bool = False,
    steps: int = 200,
) -> list[Boundary]:
    """Find the curves in two parameters along which equilibria bifurcate, or patterns set in.

    A curve is found if it crosses one of eight lines along either parameter; for a field, also one
    along each edge. It is then followed both ways by pseudo-arclength continuation, and is cut
    where its kind changes, or where it starts or stops changing the outcome. Its cusps and
    Bogdanov–Takens points are solved for by Newton's method.

    It does not work under `jit`, `vmap` or `grad`.

    Args:
        family: A function from two numbers, x and y, to a model, written with `jax.numpy`.
        x_range: The lowest and the highest x.
        y_range: The lowest and the highest y.
        totals_of: For a closed system, the start that sets its totals: of shape (species,), or a
            dict by species name. By default there is none.
        at_time: When to hold still a model that changes in time, even one with a `period`. By
            default such a model is taken as at t = 0, with a warning.
        species: Their number or names, if the model leaves that open. By default, the model's.
        ring: For a field, whether to count only the waves that fit its domain a whole number of
            times. By default space is endless, so waves of every length count.
        steps: No step is longer than 1 / `steps` of either range. By default 200.

    Returns:
        A list with a `Boundary` for each piece of a curve. It is empty if none was found.

    Examples:
        Species 1 can invade if α₁₂ < K₁ / K₂ = 1.25, and species 2 if α₂₁ < K₂ / K₁ = 0.8.

        >>> import lvjax as lv
        >>> lv.setup()
        >>> def family(a12, a21):
        ...     return lv.Competition([1, 0.8], [100, 80], alpha=[[1, a12], [a21, 1]])
        >>> curves = lv.boundaries(family, (0, 2), (0, 2))
        >>> {f"{curve.x.mean():.3f}" for curve in curves if curve.invader == "1"}
        {'1.250'}
        >>> {f"{curve.y.mean():.3f}" for curve in curves if curve.invader == "2"}
        {'0.800'}
    """
    low, high = np.array([check_pair(x_range, "x"), check_pair(y_range, "y")], float).T
    corners = list(itertools.product(*np.transpose(just_inside(low, high))))
    family = family_frozen_in_time(family, at_time, species)
    view = coordinates_for_family(family, low, high, species, totals_of)
    view.lacks_start("Give totals_of.")
    rate = growth_rate_of_family(
        family, corners[0], species, ring, advice=FOR_SEASONS, seen=view.of
    )
    # A model checks only concrete numbers, so let it refuse any corner of the box.
    for corner in corners[1:]:
        family(*corner)
    if is_traced(rate):
        raise InputError("boundaries returns curves of any length, so it cannot be traced.")
    steps = check_search(rate, steps)
    plane = jax.tree.map(np.asarray, scaled_family(rate, ranges_of(rate, family, low, high)))

    followed: list[tuple[_LineCrossing, np.ndarray]] = []
    pieces: list[_BoundaryPiece] = []
    for crossing in _line_crossings(plane, steps):
        alike = (
            points
            for other, points in followed
            if (other.present == crossing.present).all() and other.test == crossing.test
        )
        if any(_runs_through(points, crossing.point) for points in alike):
            continue
        curve = _follow_both_ways(plane, crossing, steps)
        followed.append((crossing, curve.points))
        pieces += _cut_into_pieces(plane, crossing, curve)
    return [_in_model_variables(each, view) for each in _without_repeats(pieces)]


def check_pair(ends: Vector, name: str) -> tuple[Float[Numbers, ""], Float[Numbers, ""]]:
    """Return the two checked ends of a range. `name` is "x" or "y"."""
    pair = as_vector(ends, f"{name}_range")
    if len(pair) != 2 or is_traced(pair):
        raise InputError(f"{name}_range must be two plain numbers, but is {describe_shape(pair)}.")
    return check_range(pair[0], pair[1], f"The {name} range")


class _LineCrossing(NamedTuple):
    """A bifurcation on one of the lines across the box, from which a curve is followed."""

    point: Float[np.ndarray, " unknowns"]
    normal: Float[np.ndarray, " unknowns"]
    """The direction off that line."""
    present: Bool[np.ndarray, " species"]
    test: int


class _LabelledCurve(NamedTuple):
    """A curve on which one test is 0, with what that means at each point."""

    points: Float[np.ndarray, "points unknowns"]
    kinds: Int[np.ndarray, " points"]
    changes_outcome: Bool[np.ndarray, " points"]


class _BoundaryPiece(NamedTuple):
    """A boundary, with its points in scaled coordinates."""

    points: Float[np.ndarray, "points unknowns"]
    boundary: Boundary


def _line_crossings(plane: ScaledFamily, steps: int) -> Iterator[_LineCrossing]:
    """Search lines across the box, along each parameter in turn, and yield their bifurcations."""
    positions = [*irregular_grid(_LINES), *(_EDGE_LINES if plane.rate.waves else [])]
    for free, position in itertools.product((0, 1), positions):
        fixed = 1 - free
        line = dataclasses.replace(
            plane, origin=position * plane.axes[fixed], axes=plane.axes[:, [free]]
        )
        search = search_subsets(line, steps, draw=False)
        if not np.isnan(search.unresolved):
            warn("The model jumps or is undefined somewhere, so a boundary may be missing.")
        events = search.events
        for on_line, test, present in zip(events.point, events.test, search.present, strict=True):
            point = np.insert(on_line, plane.count + fixed, position)
            normal = np.eye(len(point))[plane.count + fixed]
            yield _LineCrossing(point, normal, present, int(test))


def _runs_through(
    curve: Float[np.ndarray, "points unknowns"], point: Float[np.ndarray, " unknowns"]
) -> bool:
    return bool(passes_through(curve[:-1], curve[1:], point).any())


def _follow_both_ways(plane: ScaledFamily, crossing: _LineCrossing, steps: int) -> _LabelledCurve:
    """Return the whole curve through a crossing, as far as it is in the box and is not negative."""
    present, test = crossing.present, np.int32(crossing.test)
    halves = []
    for sign in (1, -1):
        result = _follow_one_way(
            plane, present, test, crossing.point, sign * crossing.normal, steps
        )
        path, kinds, changes_outcome = jax.tree.map(np.asarray, result)
        if path.length == len(path.points):
            warn("A boundary was too long to follow to its end.")
        points = path.points[: path.length]
        inside = (np.abs(points[:, -2:] - 0.5) <= 0.5).all(axis=1)
        inside &= (~present | (points[:, :-2] >= 0)).all(axis=1)
        rows = np.flatnonzero(inside)
        halves.append(_LabelledCurve(points[rows], kinds[rows], changes_outcome[rows]))
        if path.closed:
            return halves[0]
    # Both halves begin at the crossing, which is kept once.
    return _LabelledCurve(
        *(np.concatenate([back[:0:-1], forth]) for forth, back in zip(*halves, strict=True))
    )


@quick_jit
def _follow_one_way(
    plane: ScaledFamily,
    present: Subset,
    test: Int[Array, ""],
    start: ScaledPoint,
    direction: ScaledPoint,
    steps: int,
) -> tuple[Path, Int[Array, " slots"], Bool[Array, " slots"]]:
    """Follow the equilibria at which one test is 0.

    It returns the path, the kind at each point, and whether the outcome changes there.
    """

    def conditions(u: Array) -> Array:
        return jnp.append(plane.residual(u, present), plane.test(u, present, test))

    def monitor(u: Array) -> Monitors:
        # More noise hides the test that is held at 0. Steps close in on the zeros of the others.
        tests, noise, margins = plane.monitors(u, present)
        return Monitors(tests, NOISE_MARGIN * noise, margins)

    def labels(u: Array) -> tuple[Array, Array]:
        is_complex = plane.spectrum(u, present)[test].imag != 0
        # The longest waves only repeat what uniform perturbations do.
        of_wave = jnp.where(jnp.isnan(plane.wavenumber(u, present)), NO_BIFURCATION, PATTERN)
        cases = [test == BORDER, test < plane.count, plane.is_wave(test), is_complex]
        kind = jnp.select(cases, [BORDER_COLLISION, TRANSCRITICAL, of_wave, HOPF], FOLD)
        return kind, plane.changes_outcome(u, present, test)

    path = pseudo_arclength(
        conditions, monitor, start, direction, lambda u: plane.max_step(u, steps), path_slots(steps)
    )
    return path, *jax.vmap(labels)(path.points)


def _cut_into_pieces(
    plane: ScaledFamily, crossing: _LineCrossing, curve: _LabelledCurve
) -> Iterator[_BoundaryPiece]:
    """Cut a curve wherever its labels change, and find the singular points of each piece."""
    present, test, changes = crossing.present, crossing.test, curve.changes_outcome
    invader = plane.rate.species[test] if 0 <= test < plane.count else None
    cuts = np.flatnonzero((np.diff(curve.kinds) != 0) | (changes[1:] != changes[:-1])) + 1
    for rows in np.split(np.arange(len(curve.points)), cuts):
        if len(rows) < 2:
            continue
        points, kind = curve.points[rows], curve.kinds[rows[0]]
        # A linear model has no folds: its zero eigenvalue is that of a line of equilibria.
        if kind == NO_BIFURCATION or (plane.rate.linear and kind == FOLD):
            continue
        x, y = plane.parameters(points).T
        abundance = plane.abundance(points, present)
        name = BIFURCATION_KINDS[kind]
        boundary = Boundary(x, y, abundance, name, invader, bool(changes[rows[0]]))
        if kind in (FOLD, HOPF) and not plane.rate.linear:
            boundary.points = tuple(
                singular
                for u, singular in singular_points(plane, present, points)
                if _touches(points, u) and not (kind == HOPF and singular.kind == "cusp")
            )
        yield _BoundaryPiece(points, boundary)


def _touches(
    curve: Float[np.ndarray, "points unknowns"], point: Float[np.ndarray, " unknowns"]
) -> bool:
    """Whether a point is on a piece or next to its end. A piece stops just short of its cut."""
    return _runs_through(curve, point) or np.abs(curve[[0, -1]] - point).max(axis=1).min() < 2e-3


def _without_repeats(pieces: list[_BoundaryPiece]) -> list[Boundary]:
    """Drop each piece that lies along longer ones of its kind.

    Where two curves meet, one may lead into the other, which is then followed twice.
    """
    kept: list[int] = []
    for index in sorted(range(len(pieces)), key=lambda i: -np.ptp(pieces[i].points, axis=0).sum()):
        points, boundary = pieces[index]
        alike = [
            other.points
            for other in (pieces[i] for i in kept)
            if (other.boundary.kind, other.boundary.invader) == (boundary.kind, boundary.invader)
        ]
        samples = points[np.linspace(0, len(points) - 1, 12).astype(int)[1:-1]]
        if not all(any(_runs_through(curve, point) for curve in alike) for point in samples):
            kept.append(index)
    return [pieces[index].boundary for index in sorted(kept)]


def _in_model_variables(boundary: Boundary, view: Coordinates) -> Boundary:
    """Convert a boundary's abundances from the coordinates of the search to those of the model."""
    converted = Boundary(*boundary._replace(abundance=view.outward(boundary.abundance)))
    converted.points = tuple(
        point._replace(abundance=view.outward(point.abundance)) for point in boundary.points
    )
    return converted
