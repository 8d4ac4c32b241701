"""What is watched along a branch of fixed points, whether equilibria or periodic orbits.

A bifurcation is a zero of a test function. A test that is no larger than its noise has no sign.
"""

from typing import NamedTuple

import numpy as np

from .._checks import array_namespace
from .._types import Numbers
from ..solving import digits, project_on_chord


class LastSigns(NamedTuple):
    """For each test, the last sign that it had, or 0; and the number of that point."""

    sign: Numbers
    point: Numbers

    @staticmethod
    def none(tests: int) -> "LastSigns":
        return LastSigns(np.zeros(tests), np.zeros(tests, np.int32))

    def after(self, point: Numbers, tests: Numbers, noise: Numbers) -> tuple["LastSigns", Numbers]:
        """With one more point. Also, for each test that has changed sign there, the last point at
        which it had the other; and for the rest, −1."""
        xp = array_namespace(self, tests)
        sign = xp.where(abs(tests) > noise, xp.sign(tests), 0)
        latest = xp.where(sign != 0, sign, self.sign), xp.where(sign != 0, point, self.point)
        return LastSigns(*latest), xp.where(sign * self.sign < 0, self.point, -1)


def steps_to_zero(before: Numbers, now: Numbers, noise: Numbers) -> Numbers:
    """How many more steps like the last would take each test to 0; ∞ if it is not heading there.

    A branch takes no step much longer, so that a narrow dip across 0 is seen.
    """
    xp = array_namespace(before, now)
    closing = (abs(now) > noise) & (xp.sign(now) * (before - now) > 0)
    return xp.where(closing, now / xp.where(closing, before - now, 1), np.inf)


def is_alone(growth: Numbers, noise: Numbers, own: Numbers) -> Numbers:
    """Whether nothing grows at a bifurcation, beside what is just about to, at the rate `own`.

    If so, a stable state is involved, and the outcome changes there.
    """
    return ~(growth > noise + 2 * abs(own)).any()


def passes(start: Numbers, end: Numbers, point: Numbers) -> Numbers:
    """Whether the stretch of a curve from `start` to `end` passes through `point`."""
    _, miss, length = project_on_chord(start, end, point)
    return miss < length / 25 + digits(0.5)
