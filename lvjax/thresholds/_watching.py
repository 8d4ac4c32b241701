"""What is watched along a branch of fixed points, whether equilibria or periodic orbits.

A bifurcation is a zero of a test function. A test that is no larger than its noise has no sign.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._checks import array_namespace
from .._precision import Tolerance
from .._types import Numbers
from ..solving import project_on_chord

# A point this near to a chord is on the curve, however short the chord is: 1.5e-8.
_ON_THE_CURVE = Tolerance(0.5)


class LastSigns(NamedTuple):
    """For each test, the last sign that it had, or 0; and the index of the point that had it."""

    sign: Float[Numbers, " tests"]
    point: Int[Numbers, " tests"]

    @staticmethod
    def none(tests: int) -> "LastSigns":
        """Return the record before the first point, for so many tests."""
        return LastSigns(np.zeros(tests), np.zeros(tests, np.int32))

    def update(
        self, point: Numbers, tests: Float[Numbers, " tests"], noise: Float[Numbers, " tests"]
    ) -> tuple["LastSigns", Int[Numbers, " tests"]]:
        """Record the tests at the point with this index.

        It returns the new record; and, for each test that has changed sign, the index of the last
        point at which it had the other sign, with −1 for the rest.
        """
        xp = array_namespace(self, tests)
        sign = xp.where(abs(tests) > noise, xp.sign(tests), 0)
        latest = LastSigns(
            sign=xp.where(sign != 0, sign, self.sign), point=xp.where(sign != 0, point, self.point)
        )
        return latest, xp.where(sign * self.sign < 0, self.point, -1)


def steps_to_zero(
    before: Float[Numbers, " tests"], now: Float[Numbers, " tests"], noise: Float[Numbers, " tests"]
) -> Float[Numbers, " tests"]:
    """Return how many more steps like the last would take each test to 0; ∞ if it is moving away.

    A branch takes no step much longer, so that a narrow dip across 0 is seen.
    """
    xp = array_namespace(before, now)
    closing = (abs(now) > noise) & (xp.sign(now) * (before - now) > 0)
    return xp.where(closing, now / xp.where(closing, before - now, 1), np.inf)


def is_otherwise_stable(
    growth: Float[Numbers, " tests"], noise: Float[Numbers, " tests"], critical: Numbers
) -> Bool[Numbers, ""]:
    """Whether no mode grows at a bifurcation, apart from the critical one.

    If so, a stable state is involved, and the outcome changes there. `critical` is the growth rate
    of that mode, which is not quite 0.
    """
    return ~(growth > noise + 2 * abs(critical)).any()


def passes_through(
    start: Float[Numbers, "... unknowns"],
    end: Float[Numbers, "... unknowns"],
    point: Float[Numbers, "... unknowns"],
) -> Bool[Numbers, "..."]:
    """Whether the step of a curve from `start` to `end` passes through `point`.

    The curve may bulge from its chord by a small share of the chord's length.
    """
    _, distance, length = project_on_chord(start, end, point)
    return distance < length / 25 + _ON_THE_CURVE()
