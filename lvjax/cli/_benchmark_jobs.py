"""The jobs of `lvjax benchmark`. Each is checked by SciPy or NumPy, with none of lvjax's solvers.

The checks take the first and the last run, which lie in different chunks of a large ensemble.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import j1

import lvjax as lv


class Job(NamedTuple):
    name: str
    runs: int
    run: Callable[[int], Any]
    """From the number of runs to the result."""
    error: Callable[[Any, int], float]
    """From the result and the number of runs. It is infinite if a run failed."""
    allowed: dict[int, float]
    """By the bits of a float."""


def _worst(result: Any, runs: int, error_of: Callable[[Any, int], float]) -> float:
    if not np.all(result.status.ok):
        return np.inf
    members = {0: result[0, 0], runs - 1: result[-1, -1]}
    return np.max([error_of(member, run) for run, member in members.items()])


def _apart(found: Any, exact: np.ndarray) -> float:
    return np.abs(found - exact).max() / np.abs(exact).max()


def _rivalries(runs: int) -> np.ndarray:
    """α₁₂ in each run."""
    return np.linspace(0.3, 0.9, runs)


def _alpha(species: int, rivalry: float = 0.5) -> np.ndarray:
    alpha = np.random.default_rng(species).uniform(0, 1.6 / species, (species, species))
    np.fill_diagonal(alpha, 1)
    alpha[0, 1] = rivalry
    return alpha


def _competitors(species: int, runs: int) -> Any:
    model, over = lv.Competition(alpha=_alpha(species)), {"alpha.1.2": _rivalries(runs)}
    return lv.ensemble(model, 0.1, time=20, snapshots=11, over=over, progress=False)


def _error_of_competitors(result: Any, runs: int) -> float:
    def error_of(member: Any, run: int) -> float:
        alpha = _alpha(len(member.final), _rivalries(runs)[run])
        problem = lambda _, n: n * (1 - alpha @ n), (0, 20), np.full(len(alpha), 0.1)
        exact = solve_ivp(*problem, "DOP853", member.time, rtol=1e-12, atol=1e-12)
        return _apart(member.abundance, exact.y.T)

    return _worst(result, runs, error_of)


def _equilibria(runs: int) -> Any:
    return [lv.equilibria(lv.Competition(alpha=_alpha(6, each))) for each in _rivalries(runs)]


def _error_of_equilibria(result: Any, runs: int) -> float:
    alpha, found, errors = _alpha(6, _rivalries(runs)[-1]), result[-1], []
    for present in map(np.array, itertools.product([False, True], repeat=6)):
        state = np.zeros(6)
        state[present] = np.linalg.solve(alpha[np.ix_(present, present)], np.ones(present.sum()))
        if state.min() >= 0:
            exact = np.linalg.eigvals(np.diag(1 - alpha @ state) - state[:, None] * alpha)
            gaps = np.abs(np.asarray(found.abundance) - state).max(axis=1)
            values = np.asarray(found.eigenvalues)[gaps.argmin()]
            errors.append([gaps.min(), np.abs(values - exact[:, None]).min(axis=1).max()])
    return np.max(errors) if len(errors) == len(found.abundance) else np.inf


_COLONISTS = {"time": 2e4, "founders": 20}


def _assemblies(runs: int) -> Any:
    return lv.ensemble(lv.Niche(), over={"exponent": [4]}, runs=runs, progress=False, **_COLONISTS)


def _error_of_assemblies(result: Any, runs: int) -> float:
    def error_of(member: Any, run: int) -> float:
        key = jax.random.fold_in(jax.random.key(0), run)
        exact = _replayed(*lv.colonists(lv.Niche(), key, **_COLONISTS))
        who = member.identity[member.alive] - 1
        same = set(who) == set(np.flatnonzero(exact))
        return _apart(member.abundance[member.alive], exact[who]) if same else np.inf

    return _worst(result, runs, error_of)


def _replayed(founders: Any, arrivals: Any) -> np.ndarray:
    """The last abundance of every colonist of the default niche."""
    position = np.append(founders.position, arrivals.position).astype(float)
    gap = np.abs(position - position[:, None])
    effect = 0.1 * np.exp(-((np.minimum(gap, 1 - gap) / 0.1) ** 4))
    n, now = np.append(founders.abundance, np.zeros(len(arrivals.time))), 0.0

    def slope(_: float, living: np.ndarray, effect: np.ndarray) -> np.ndarray:
        return living * (1 - effect @ living)

    def loss(_: float, living: np.ndarray, effect: np.ndarray) -> float:
        return living.min() - 1

    loss.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
    stops = np.append(arrivals.time, _COLONISTS["time"]).astype(float)
    for newcomer, stop in enumerate(stops, len(founders.position)):
        while now < stop:
            alive = np.flatnonzero(n)
            options = {"args": [effect[np.ix_(alive, alive)]], "rtol": 1e-9, "atol": 1e-9}
            path = solve_ivp(slope, (now, stop), n[alive], "LSODA", events=loss, **options)
            now, n[alive] = path.t[-1], path.y[:, -1]
            n[n < 1 + 1e-7] = 0
        n[newcomer : newcomer + 1] = 2
    return n


_RANGES = np.array([25.0, 15.0])


def _waves(shape: tuple[int, ...]) -> np.ndarray:
    phase = (
        2 * np.pi * sum(index / size for index, size in zip(np.indices(shape), shape, strict=True))
    )
    return 0.5 + 0.4 * np.cos([2 * phase, 3 * phase])


def _fields(shape: tuple[int, ...], runs: int) -> Any:
    length = shape[0] if len(shape) == 1 else shape
    model = lv.Spatial(lv.Competition(alpha=_alpha(2)), _RANGES, length=length)
    over = {"alpha.1.2": _rivalries(runs)}
    return lv.ensemble(model, _waves(shape), time=10, over=over, progress=False)


def _error_of_fields(shape: tuple[int, ...], result: Any, runs: int) -> float:
    """Against a spectral method, so it includes the error of the grid."""
    k = 2 * np.pi * np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    kr, axes = np.maximum(np.multiply.outer(_RANGES, k), 1e-9), range(1, 1 + len(shape))
    window = np.sin(kr) / kr if len(shape) == 1 else 2 * j1(kr) / kr

    def error_of(member: Any, run: int) -> float:
        def slope(_: float, flat: np.ndarray) -> np.ndarray:
            density = flat.reshape(2, *shape)
            waves = np.fft.fftn(density, axes=axes)
            felt = np.tensordot(_alpha(2, _rivalries(runs)[run]), window * waves, 1)
            felt, bend = (np.fft.ifftn(each, axes=axes).real for each in (felt, -(k**2) * waves))
            return (density * (1 - felt) + bend).ravel()

        exact = solve_ivp(slope, (0, 10), _waves(shape).ravel(), "RK23", [10], rtol=1e-6)
        return _apart(member.final.ravel(), exact.y[:, -1])

    return _worst(result, runs, error_of)


def _field_job(name: str, runs: int, *shape: int) -> Job:
    run, error = partial(_fields, shape), partial(_error_of_fields, shape)
    return Job(name, runs, run, error, {64: 5e-3, 32: 5e-3})


JOBS = (
    Job("2 species", 10_000, partial(_competitors, 2), _error_of_competitors, {64: 1e-6, 32: 1e-3}),
    Job(
        "100 species", 200, partial(_competitors, 100), _error_of_competitors, {64: 1e-6, 32: 1e-3}
    ),
    Job("equilibria of 6", 20, _equilibria, _error_of_equilibria, {64: 1e-10, 32: 1e-4}),
    Job("assembly", 1000, _assemblies, _error_of_assemblies, {64: 5e-3, 32: 5e-3}),
    _field_job("a line of 1000 cells", 100, 1000),
    _field_job("a plane of 128 × 128", 4, 128, 128),
)
