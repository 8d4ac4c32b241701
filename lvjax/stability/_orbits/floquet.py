"""Floquet multipliers: how a small perturbation of an orbit, or a rare invader, grows in a period.

They are the eigenvalues of the monodromy matrix, which is the product of the intervals' transfer
matrices. That matrix is block triangular: one block is for the species present, and one for each
group of absent species that feed one another.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._precision import Tolerance
from ..._types import Numbers
from .collocation import TINY, Orbit, integrals, log_eigenvalues, propagators
from .correction import SolvedOrbit
from .flow import Flow, max_shooting_step, squared_speeds
from .shooting import invader_log_abundance

# The error of a log multiplier, or less in proportion if the rates are slow: 3.3e-6.
_MULTIPLIER_NOISE = Tolerance(0.35)
# An interval is stiff if it shrinks volumes by this factor with no switch: 5.5e-7.
_STIFF_CONTRACTION = Tolerance(0.4)
# Otherwise a singular value of its transfer matrix below this comes from sliding: 4.1e-10.
_SLIDING_CONTRACTION = Tolerance(0.6)
# A multiplier is real up to this angle: 2e-5 relative to its logarithm, and 3e-13 in any case.
_RELATIVE_ANGLE, _ABSOLUTE_ANGLE = Tolerance(0.3), Tolerance(0.8)


class Floquet(NamedTuple):
    """The logarithms of an orbit's multipliers, with angles from 0 to π.

    Divided by the period, they are its Floquet exponents.
    """

    inner: Complex[Numbers, " modes"]
    """The log multipliers of the species present, largest first. A free cycle's 1 is left out."""
    outer: Complex[Numbers, " species"]
    """For each absent species, one of its group's. The first member has the leading one."""
    groups: Bool[np.ndarray, "species species"]
    """Whether two species are absent and feed one another, so that they invade together."""
    inner_noise: float
    """The error of `inner`. A real part that is no larger has no sign."""
    outer_noise: Float[np.ndarray, " species"]
    """The error of each entry of `outer`."""

    @property
    def invasion(self) -> Float[np.ndarray, " species"]:
        """The log of the factor by which each species' group grows in a period; 0 if present."""
        return self.outer[np.argmax(self.groups, axis=1)].real * self.groups.any(axis=1)

    @property
    def attracts(self) -> bool:
        """Whether no perturbation of the species present grows."""
        return bool((self.inner.real <= self.inner_noise).all())

    @property
    def stable(self) -> bool:
        """Whether the orbit attracts, and no absent species can invade it."""
        return self.attracts and bool((self.invasion <= self.outer_noise).all())


def floquet(flow: Flow, solution: SolvedOrbit, *, resolve_small: bool = False) -> Floquet:
    """Return the Floquet multipliers of an orbit.

    Those far below the largest have no digits, unless `resolve_small` is set.
    """
    orbit, terms, transfers = solution.orbit, solution.terms, solution.transfers
    if not flow.forced:
        # A perturbation along the orbit stays on it. Project onto the directions across it.
        velocities = terms.rates[:, 0, :, None]
        frames = np.linalg.qr(velocities, "complete")[0][..., 1:]
        transfers = np.roll(frames, -1, axis=0).swapaxes(1, 2) @ transfers @ frames
    if flow.uses_shooting:
        inner = _log_multipliers_by_shooting(solution, transfers, resolve_small)
        invader_transfers = _invader_transfers(flow, solution)
    else:
        inner = _log_multipliers(transfers, _log_determinants(terms.jacobian).sum(), resolve_small)
        invader_transfers = None

    # The groups are the strongly connected components of the graph of who feeds whom.
    absent = np.flatnonzero(~orbit.present)
    feeds = (terms.absent_jacobian > 0).any(axis=(0, 1)) | np.eye(len(absent), dtype=bool)
    reachable = np.linalg.matrix_power(feeds, max(len(absent), 1))
    together = reachable & reachable.T
    groups = np.zeros((flow.count, flow.count), bool)
    groups[np.ix_(absent, absent)] = together

    outer, outer_noise = np.zeros(flow.count, complex), np.zeros(flow.count)
    for group in np.unique(together, axis=0):
        block = terms.absent_jacobian[..., group, :][..., group]
        if invader_transfers is None:
            # One species needs only the determinant, and `steps` then gives only the size.
            steps = propagators(block)[:, -1] if group.sum() > 1 else block[:, 0]
            log_determinant = _log_determinants(block).sum()
        else:
            steps = invader_transfers[:, group][..., group]
            log_determinant = np.linalg.slogdet(steps)[1].sum()
        outer[absent[group]] = _log_multipliers(steps, log_determinant, resolve_small)
        sensitivity = terms.absent_sensitivity[..., group].sum(axis=2)
        size = _integral_over_period(np.abs(block).sum(axis=(2, 3)) + sensitivity)
        outer_noise[absent[group]] = _MULTIPLIER_NOISE() * min(size, 1)
    size = _integral_over_period(np.sqrt(squared_speeds(terms.jacobian)))
    return Floquet(inner, outer, groups, _MULTIPLIER_NOISE() * min(size, 1), outer_noise)


def _integral_over_period(slopes: Float[np.ndarray, "intervals nodes"]) -> float:
    return integrals(slopes)[:, -1].sum()


def _log_determinants(
    jacobian: Float[np.ndarray, "intervals nodes rows rows"],
) -> Float[np.ndarray, " intervals"]:
    """Return the log determinant of each transfer matrix, by Liouville's formula: ∫ trace dt."""
    return integrals(np.trace(jacobian, axis1=2, axis2=3))[:, -1]


def _log_multipliers_by_shooting(
    solution: SolvedOrbit,
    transfers: Float[np.ndarray, "intervals modes modes"],
    resolve_small: bool,
) -> Complex[np.ndarray, " modes"]:
    """Return the log multipliers of an orbit with switches. Each that it slides along gives −∞."""
    singular_values = np.linalg.svd(solution.transfers, compute_uv=False)
    without_switches = _log_determinants(solution.terms.jacobian)
    # In a stiff interval a perturbation dies with no switch, and what is left of it has no digits.
    stiff = without_switches < np.log(_STIFF_CONTRACTION())
    sliding = (singular_values[~stiff] < _SLIDING_CONTRACTION()).sum(axis=1).max(initial=0)
    with_switches = np.log(singular_values + TINY).sum(axis=1)
    log_determinant = np.where(stiff, without_switches, with_switches).sum()
    logs = _log_multipliers(transfers, log_determinant, resolve_small)
    logs[max(len(logs) - sliding, 0) :] = -np.inf
    return logs


def _invader_transfers(flow: Flow, solution: SolvedOrbit) -> Float[np.ndarray, "_ absent absent"]:
    """Return the matrix that carries traces of the absent species across each interval, by runs."""
    absent = ~solution.orbit.present
    if not absent.any():
        return np.zeros((0, 0, 0))
    table = flow.shoot(solution.orbit, max_shooting_step(solution.terms), with_invaders=True)
    ends = table[:, -1, absent]
    growth = np.exp(ends[..., :1] - invader_log_abundance())
    return growth * ends[..., 1 : flow.count + 1][..., absent]


def _log_multipliers(
    transfers: Float[np.ndarray, "intervals modes modes"],
    log_determinant: float,
    resolve_small: bool,
) -> Complex[np.ndarray, " modes"]:
    """Return the log eigenvalues of a product. They sum to its `log_determinant`.

    That sum gives the only one, or the smallest, more accurately than the product does.
    """
    if transfers.shape[-1] <= 1:
        return np.full(transfers.shape[-1], log_determinant, complex)
    logs: Numbers = log_eigenvalues(transfers, resolve_small=resolve_small)
    if resolve_small and logs[-1].real < logs[-2].real - 1:
        logs[-1] += log_determinant - logs.real.sum()
    return logs


def is_real(logs: Complex[Numbers, " modes"]) -> Bool[np.ndarray, " modes"]:
    """Whether each multiplier is real, given its logarithm.

    The tolerance is wide, since rounding splits a repeated one by half the digits.
    """
    tolerance = _RELATIVE_ANGLE() * np.minimum(np.abs(logs), 1) + _ABSOLUTE_ANGLE()
    return np.abs(np.sin(logs.imag)) < tolerance


def period_doubling_mode(solution: SolvedOrbit) -> Orbit:
    """Return the Floquet mode of the multiplier −1, over two periods.

    At a period doubling, the new branch leaves `doubled_orbit` in this direction.
    """
    orbit, terms = solution.orbit, solution.terms
    if terms.shooting_propagators is None:
        local = propagators(terms.jacobian)
    else:
        local = terms.shooting_propagators[..., : orbit.present.sum()]
    values, vectors = np.linalg.eig(_monodromy(local[:, -1]))
    vector = np.real(vectors[:, np.argmin(np.abs(values + 1))])
    mode = []
    for step in local:
        mode.append([vector, *step[:-1] @ vector])
        vector = step[-1] @ vector
    return doubled_orbit(orbit).change_of_logs(np.concatenate([mode, np.negative(mode)]))


def invader_logs(
    solution: SolvedOrbit, group: Bool[np.ndarray, " species"]
) -> Float[np.ndarray, "intervals nodes _"]:
    """Return the log abundances of a rare group whose leading multiplier is 1, with a peak of 0."""
    group = group[~solution.orbit.present]
    block = solution.terms.absent_jacobian[..., group, :][..., group]
    if group.sum() == 1:
        local = integrals(block[..., 0])
        starts = np.cumsum(local[:, -1:], axis=0) - local[:, -1:]
        logs = np.concatenate([starts, starts + local[:, :-1]], axis=1)
        return logs - logs.max()
    local = propagators(block)
    values, vectors = np.linalg.eig(_monodromy(local[:, -1]))
    vector = np.abs(vectors[:, np.argmax(np.real(values))])
    # The vector is normalised after each interval, so that it cannot overflow.
    log_scale = 0.0
    mode = []
    for step in local:
        mode.append(log_scale + np.log(np.abs([vector, *step[:-1] @ vector]) + TINY))
        vector = step[-1] @ vector
        log_scale = log_scale + np.log(vector.sum())
        vector = vector / vector.sum()
    return np.array(mode) - np.max(mode)


def _monodromy(
    transfers: Float[np.ndarray, "intervals rows rows"],
) -> Float[np.ndarray, "rows rows"]:
    return functools.reduce(np.matmul, transfers[::-1])


def doubled_orbit(orbit: Orbit) -> Orbit:
    """Return the orbit that goes twice round this one."""
    mesh, knots = (np.append(x[:-1], 1 + x) / 2 for x in (orbit.mesh, orbit.knots))
    return orbit._replace(
        mesh=mesh,
        logs=np.tile(orbit.logs, (2, 1, 1)),
        log_period=orbit.log_period + np.log(2),
        n_periods=2 * orbit.n_periods,
        knots=knots,
    )
