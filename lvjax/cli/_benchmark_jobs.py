"""The jobs of `lvjax benchmark`. Each is checked by SciPy or NumPy, with none of lvjax's solvers.

The checks take the first and the last run, which lie in different chunks of a large ensemble.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.integrate import solve_ivp
from scipy.special import j1

import lvjax as lv

from .._types import Numbers


class BenchmarkJob(NamedTuple):
    """One computation to time, with an independent check of its answer."""

    name: str
    runs: int
    """The number of runs at `--scale 1`."""
    run: Callable[[int], Any]
    """Computes the result, given the number of runs."""
    error: Callable[[Any, int], float]
    """Gives the error, from the result and the number of runs. It is infinite if a run failed."""
    allowed_error: dict[int, float]
    """The largest error that passes, by the number of bits in a float."""


def _worst_error(result: Any, runs: int, error_of: Callable[[Any, int], float]) -> float:
    """Return the larger error of the first run and the last; or ∞ if any run failed."""
    if not np.all(result.status.ok):
        return np.inf
    members = {0: result[0, 0], runs - 1: result[-1, -1]}
    return np.max([error_of(member, run) for run, member in members.items()])


def _relative_error(computed: Float[Numbers, "..."], exact: Float[np.ndarray, "..."]) -> float:
    """Return the error in the maximum norm, relative to the largest exact value."""
    return np.abs(computed - exact).max() / np.abs(exact).max()


def _swept_alphas(runs: int) -> Float[np.ndarray, " runs"]:
    """Return α₁₂ for each run."""
    return np.linspace(0.3, 0.9, runs)


def _alpha(species: int, alpha_12: float = 0.5) -> Float[np.ndarray, "species species"]:
    """Return a matrix of competition that is random, but the same on each call, with this α₁₂."""
    alpha = np.random.default_rng(species).uniform(0, 1.6 / species, (species, species))
    np.fill_diagonal(alpha, 1)
    alpha[0, 1] = alpha_12
    return alpha


def _run_competitors(species: int, runs: int) -> lv.Trajectory:
    model = lv.Competition(alpha=_alpha(species))
    over = {"alpha.1.2": _swept_alphas(runs)}
    return lv.ensemble(model, 0.1, time=20, snapshots=11, over=over, progress=False)


def _error_of_competitors(result: lv.Trajectory, runs: int) -> float:
    """Compare the runs with those of SciPy's eighth-order Runge–Kutta method."""

    def error_of(member: lv.Trajectory, run: int) -> float:
        alpha = _alpha(len(member.final), _swept_alphas(runs)[run])

        def derivative(_: float, n: np.ndarray) -> np.ndarray:
            return n * (1 - alpha @ n)

        start = np.full(len(alpha), 0.1)
        exact = solve_ivp(derivative, (0, 20), start, "DOP853", member.time, rtol=1e-12, atol=1e-12)
        return _relative_error(member.abundance, exact.y.T)

    return _worst_error(result, runs, error_of)


def _find_equilibria(runs: int) -> list[lv.Equilibria]:
    return [lv.equilibria(lv.Competition(alpha=_alpha(6, each))) for each in _swept_alphas(runs)]


def _error_of_equilibria(result: list[lv.Equilibria], runs: int) -> float:
    """Compare the last search with a linear solve on every subset of the species.

    The error covers abundances and eigenvalues. It is ∞ if the number of equilibria differs.
    """
    alpha = _alpha(6, _swept_alphas(runs)[-1])
    equilibria = result[-1]
    errors = []
    for present in map(np.array, itertools.product([False, True], repeat=6)):
        state = np.zeros(6)
        state[present] = np.linalg.solve(alpha[np.ix_(present, present)], np.ones(present.sum()))
        if state.min() >= 0:
            jacobian = np.diag(1 - alpha @ state) - state[:, None] * alpha
            exact = np.linalg.eigvals(jacobian)
            distances = np.abs(np.asarray(equilibria.abundance) - state).max(axis=1)
            computed = np.asarray(equilibria.eigenvalues)[distances.argmin()]
            errors.append([distances.min(), np.abs(computed - exact[:, None]).min(axis=1).max()])
    return np.max(errors) if len(errors) == len(equilibria.abundance) else np.inf


_ASSEMBLY_OPTIONS = {"time": 2e4, "founders": 20}


def _run_assemblies(runs: int) -> lv.Assembly:
    return lv.ensemble(
        lv.Niche(), over={"exponent": [4]}, runs=runs, progress=False, **_ASSEMBLY_OPTIONS
    )


def _error_of_assemblies(result: lv.Assembly, runs: int) -> float:
    """Compare the runs with SciPy's, from the same colonists. It is ∞ if other species survive."""

    def error_of(member: lv.Assembly, run: int) -> float:
        # This is the key that an ensemble of seed 0 gives to the run.
        key = jax.random.fold_in(jax.random.key(0), run)
        exact = _reference_assembly(*lv.colonists(lv.Niche(), key, **_ASSEMBLY_OPTIONS))
        survivors = member.identity[member.alive] - 1
        if set(survivors) != set(np.flatnonzero(exact)):
            return np.inf
        return _relative_error(member.abundance[member.alive], exact[survivors])

    return _worst_error(result, runs, error_of)


def _reference_assembly(
    founders: lv.Founders, arrivals: lv.Arrivals
) -> Float[np.ndarray, " species"]:
    """Return the final abundance of every colonist, by LSODA from each arrival or loss to the next.

    The numbers are the defaults of `Niche` and `Immigration`: a strength of 0.1, the kernel
    exp(−(x / 0.1)⁴) on a ring, extinction at an abundance of 1, and arrival at 2.
    """
    position = np.append(founders.position, arrivals.position).astype(float)
    gap = np.abs(position - position[:, None])
    effect = 0.1 * np.exp(-((np.minimum(gap, 1 - gap) / 0.1) ** 4))
    n = np.append(founders.abundance, np.zeros(len(arrivals.time)))
    now = 0.0

    def derivative(_: float, living: np.ndarray, effect: np.ndarray) -> np.ndarray:
        return living * (1 - effect @ living)

    def extinction(_: float, living: np.ndarray, effect: np.ndarray) -> float:
        return living.min() - 1

    extinction.terminal = True  # pyright: ignore[reportFunctionMemberAccess]
    stops = np.append(arrivals.time, _ASSEMBLY_OPTIONS["time"]).astype(float)
    for newcomer, stop in enumerate(stops, len(founders.position)):
        while now < stop:
            alive = np.flatnonzero(n)
            options = {"args": [effect[np.ix_(alive, alive)]], "rtol": 1e-9, "atol": 1e-9}
            path = solve_ivp(
                derivative, (now, stop), n[alive], "LSODA", events=extinction, **options
            )
            now = path.t[-1]
            n[alive] = path.y[:, -1]
            # The event is located only to within the solver's tolerance.
            n[n < 1 + 1e-7] = 0
        # At the last stop nobody arrives, and this slice is empty.
        n[newcomer : newcomer + 1] = 2
    return n


_KERNEL_RANGES = np.array([25.0, 15.0])


def _initial_densities(shape: tuple[int, ...]) -> Float[np.ndarray, " species *space"]:
    """Return two species' densities, with two and with three cosine waves along each axis."""
    fractions = (index / size for index, size in zip(np.indices(shape), shape, strict=True))
    phase = 2 * np.pi * sum(fractions)
    return 0.5 + 0.4 * np.cos([2 * phase, 3 * phase])


def _run_fields(shape: tuple[int, ...], runs: int) -> lv.Field:
    length = shape[0] if len(shape) == 1 else shape
    model = lv.Spatial(lv.Competition(alpha=_alpha(2)), _KERNEL_RANGES, length=length)
    over = {"alpha.1.2": _swept_alphas(runs)}
    return lv.ensemble(model, _initial_densities(shape), time=10, over=over, progress=False)


def _error_of_fields(shape: tuple[int, ...], result: lv.Field, runs: int) -> float:
    """Compare the runs with a Fourier spectral method, so the error includes that of the grid."""
    k = 2 * np.pi * np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    axes = range(1, 1 + len(shape))
    # The Fourier transform of a top-hat kernel, on a line or on a disc. The floor avoids 0 / 0.
    kr = np.maximum(np.multiply.outer(_KERNEL_RANGES, k), 1e-9)
    transform = np.sin(kr) / kr if len(shape) == 1 else 2 * j1(kr) / kr

    def error_of(member: lv.Field, run: int) -> float:
        alpha = _alpha(2, _swept_alphas(runs)[run])

        def derivative(_: float, flat: np.ndarray) -> np.ndarray:
            density = flat.reshape(2, *shape)
            spectrum = np.fft.fftn(density, axes=axes)
            competition = np.fft.ifftn(np.tensordot(alpha, transform * spectrum, 1), axes=axes).real
            laplacian = np.fft.ifftn(-(k**2) * spectrum, axes=axes).real
            return (density * (1 - competition) + laplacian).ravel()

        start = _initial_densities(shape).ravel()
        exact = solve_ivp(derivative, (0, 10), start, "RK23", [10], rtol=1e-6)
        return _relative_error(member.final.ravel(), exact.y[:, -1])

    return _worst_error(result, runs, error_of)


def _field_job(name: str, runs: int, *shape: int) -> BenchmarkJob:
    run = partial(_run_fields, shape)
    error = partial(_error_of_fields, shape)
    return BenchmarkJob(name, runs, run, error, {64: 5e-3, 32: 5e-3})


JOBS = (
    BenchmarkJob(
        "2 species",
        10_000,
        partial(_run_competitors, 2),
        _error_of_competitors,
        {64: 1e-6, 32: 1e-3},
    ),
    BenchmarkJob(
        "100 species",
        200,
        partial(_run_competitors, 100),
        _error_of_competitors,
        {64: 1e-6, 32: 1e-3},
    ),
    BenchmarkJob(
        "equilibria of 6", 20, _find_equilibria, _error_of_equilibria, {64: 1e-10, 32: 1e-4}
    ),
    BenchmarkJob("assembly", 1000, _run_assemblies, _error_of_assemblies, {64: 5e-3, 32: 5e-3}),
    _field_job("a line of 1000 cells", 100, 1000),
    _field_job("a plane of 128 × 128", 4, 128, 128),
)
