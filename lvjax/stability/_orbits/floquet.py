"""Floquet multipliers: what one period of an orbit makes of a small push, or of a rare invader."""

import functools
from typing import NamedTuple

import numpy as np

from ..._types import Numbers
from ...solving import digits
from .collocation import Orbit, integrals, log_eigenvalues, propagators
from .correction import Solution
from .flow import Flow, longest_step
from .shooting import trace_level


class Floquet(NamedTuple):
    """Logarithms of multipliers, with angles from 0 to π. Over the period, they are rates."""

    inner: Numbers
    """Among the species present, by falling size; without the 1 that a free cycle has."""
    outer: Numbers
    """For each absent species, one of its group's. The first member has the leading one."""
    groups: np.ndarray
    """By pair of species: whether they are absent, and feed one another."""
    noise: float
    """An inner one that is no larger than this has no sign."""
    outer_noise: np.ndarray

    @property
    def invasion(self) -> np.ndarray:
        """The leading one of each species' group; 0 for those present."""
        return self.outer[np.argmax(self.groups, axis=1)].real * self.groups.any(axis=1)

    @property
    def attracts(self) -> bool:
        """Whether no push grows, among the species present."""
        return bool((self.inner.real <= self.noise).all())

    @property
    def stable(self) -> bool:
        return self.attracts and bool((self.invasion <= self.outer_noise).all())


def floquet(flow: Flow, found: Solution, *, small_too: bool = False) -> Floquet:
    """Multipliers far below the largest have no digits, unless they are asked for too."""
    orbit, terms, transfers = found.orbit, found.terms, found.transfers
    if not flow.forced:
        # A push along the orbit stays on it. What counts is the part across it.
        speeds = terms.rates[:, 0, :, None]
        frames = np.linalg.qr(speeds, "complete")[0][..., 1:]
        transfers = np.roll(frames, -1, axis=0).swapaxes(1, 2) @ transfers @ frames
    if flow.shoots:
        inner, arrivals = _of_shots(found, transfers, small_too), _arrivals(flow, found)
    else:
        inner, arrivals = _logs(transfers, _traces(terms.jacobian).sum(), small_too), None
    absent = np.flatnonzero(~orbit.present)
    reach = (terms.absent > 0).any(axis=(0, 1)) | np.eye(len(absent), dtype=bool)
    reach = np.linalg.matrix_power(reach, max(len(absent), 1))
    groups, outer = np.zeros((flow.count, flow.count), bool), np.zeros(flow.count, complex)
    groups[np.ix_(absent, absent)] = reach & reach.T
    outer_noise = np.zeros(flow.count)
    for group in np.unique(reach & reach.T, axis=0):
        block = terms.absent[..., group, :][..., group]
        if arrivals is None:
            steps = propagators(block)[:, -1] if group.sum() > 1 else block[:, 0]
            outer[absent[group]] = _logs(steps, _traces(block).sum(), small_too)
        else:
            steps = arrivals[:, group][..., group]
            outer[absent[group]] = _logs(steps, np.linalg.slogdet(steps)[1].sum(), small_too)
        size = _total(np.abs(block).sum(axis=(2, 3)) + terms.response[..., group].sum(axis=2))
        outer_noise[absent[group]] = digits(0.35) * min(size, 1)
    speed = np.sqrt(np.abs(terms.jacobian * terms.jacobian.swapaxes(2, 3)).sum(axis=(2, 3)))
    return Floquet(inner, outer, groups, digits(0.35) * min(_total(speed), 1), outer_noise)


def _total(slopes: np.ndarray) -> float:
    return integrals(slopes)[:, -1].sum()


def _traces(jacobian: np.ndarray) -> np.ndarray:
    """The integral of the trace over each interval: by Liouville's formula, a log determinant."""
    return integrals(np.trace(jacobian, axis1=2, axis2=3))[:, -1]


def _of_shots(found: Solution, transfers: np.ndarray, small_too: bool) -> np.ndarray:
    """Each switch that the orbit slides along gives a multiplier of 0."""
    sizes, smooth = np.linalg.svd(found.transfers, compute_uv=False), _traces(found.terms.jacobian)
    # In a stiff interval a push dies without any switch, and what is left of it has no digits.
    stiff = smooth < np.log(digits(0.4))
    flat = (sizes[~stiff] < digits(0.6)).sum(axis=1).max(initial=0)
    total = np.where(stiff, smooth, np.log(sizes + 1e-300).sum(axis=1)).sum()
    logs = _logs(transfers, total, small_too)
    logs[max(len(logs) - flat, 0) :] = -np.inf
    return logs


def _arrivals(flow: Flow, found: Solution) -> np.ndarray:
    """What each interval makes of a trace of each absent species."""
    absent = ~found.orbit.present
    if not absent.any():
        return np.zeros((0, 0, 0))
    ends = flow.shots(found.orbit, longest_step(found.terms), traces=True)[:, -1, absent]
    return np.exp(ends[..., :1] - trace_level()) * ends[..., 1 : flow.count + 1][..., absent]


def _logs(transfers: np.ndarray, total: float, small_too: bool) -> np.ndarray:
    """Their known `total` gives the least."""
    if transfers.shape[-1] <= 1:
        return np.full(transfers.shape[-1], total, complex)
    logs: Numbers = log_eigenvalues(transfers, small_too=small_too)
    if small_too and logs[-1].real < logs[-2].real - 1:
        logs[-1] += total - logs.real.sum()
    return logs


def is_real(logs: Numbers) -> np.ndarray:
    """Whether each multiplier is. Rounding splits a repeated one by half the digits."""
    return np.abs(np.sin(logs.imag)) < digits(0.3) * np.minimum(np.abs(logs), 1) + digits(0.8)


def flip(found: Solution) -> Orbit:
    """The push that comes back reversed, over two laps of an orbit that has one."""
    orbit, terms, size = found.orbit, found.terms, found.orbit.present.sum()
    local = propagators(terms.jacobian) if terms.shots is None else terms.shots[..., :size]
    values, vectors = np.linalg.eig(_product(local[:, -1]))
    push, path = np.real(vectors[:, np.argmin(np.abs(values + 1))]), []
    for step in local:
        path.append([push, *step[:-1] @ push])
        push = step[-1] @ push
    twice = doubled(orbit)
    return twice._replace(logs=np.concatenate([path, np.negative(path)]), log_period=0.0, place=0.0)


def invader_logs(found: Solution, group: np.ndarray) -> np.ndarray:
    """The course of a rare group that just holds its own, by interval and point. Its peak is 0."""
    group = group[~found.orbit.present]
    block = found.terms.absent[..., group, :][..., group]
    if group.sum() == 1:
        local = integrals(block[..., 0])
        starts = np.cumsum(local[:, -1:], axis=0) - local[:, -1:]
        logs = np.concatenate([starts, starts + local[:, :-1]], axis=1)
        return logs - logs.max()
    local = propagators(block)
    values, vectors = np.linalg.eig(_product(local[:, -1]))
    push, level, path = np.abs(vectors[:, np.argmax(np.real(values))]), 0.0, []
    for step in local:
        path.append(level + np.log(np.abs([push, *step[:-1] @ push]) + 1e-300))
        push = step[-1] @ push
        push, level = push / push.sum(), level + np.log(push.sum())
    return np.array(path) - np.max(path)


def _product(factors: np.ndarray) -> np.ndarray:
    return functools.reduce(np.matmul, factors[::-1])


def doubled(orbit: Orbit) -> Orbit:
    """The same orbit, twice round."""
    mesh, knots = (np.append(x[:-1], 1 + x) / 2 for x in (orbit.mesh, orbit.knots))
    logs, log_period = np.tile(orbit.logs, (2, 1, 1)), orbit.log_period + np.log(2)
    twice = orbit._replace(mesh=mesh, logs=logs, log_period=log_period, laps=2 * orbit.laps)
    return twice._replace(knots=knots)
