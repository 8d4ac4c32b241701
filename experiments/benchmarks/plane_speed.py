"""Two competitors under discs, on 256 × 256 cells: lvjax beside exponax, py-pde and SciPy.

Each tries its settings, and is timed warm at the fastest that has both means within a share of
those of a converged spectral solution. Needs `pip install exponax py-pde`.
With --scaling it gives lvjax's time and memory up to 1024 × 1024 cells instead.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy.integrate import solve_ivp
from scipy.special import j1

import lvjax as lv

jax.config.update("jax_enable_x64", True)
Solve = Callable[[], np.ndarray]
ALPHA, RADII, END = np.array([[1, 0.6], [0.9, 1]]), np.array([25.0, 15.0]), 100
STEPS = [2, 5 / 3, 1.5625, 1.25, 1, 0.8, 0.625, 0.5, 0.4, 0.25, 0.2, 0.125]


def problem(cells: int, boundary: str = "periodic") -> tuple[lv.Spatial, np.ndarray]:
    space = lv.Spatial(lv.Competition(alpha=ALPHA), RADII, length=(cells, cells), boundary=boundary)
    x, y = 2 * np.pi * space.position
    return space, 0.5 + 0.4 * np.stack([np.cos(x / 64) * np.cos(y / 32), np.cos(x / 32 + y / 64)])


SPACE, START = problem(256)
K = 2 * np.pi * np.hypot(np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256))
KR = np.maximum(K * RADII[:, None, None], 1e-9)
DISCS = 2 * j1(KR) / KR


def with_lvjax(**options: Any) -> Solve:
    return lambda: np.asarray(lv.spread(SPACE, START, time=END, **options).mean)


def with_exponax(order: int, step: float) -> Solve:
    import exponax

    class Competition(exponax.nonlin_fun.BaseNonlinearFun):
        def __call__(self, waves: jax.Array) -> jax.Array:
            felt = DISCS * waves
            pressure = self.ifft(ALPHA[:, :1, None] * felt[0] + ALPHA[:, 1:, None] * felt[1])
            return self.fft(self.ifft(waves) * (1 - pressure))

    class Stepper(exponax.BaseStepper):
        def _build_linear_operator(self, derivative_operator: jax.Array) -> jax.Array:
            return jnp.repeat((derivative_operator**2).sum(0, keepdims=True), 2, 0)

        def _build_nonlinear_fun(self, derivative_operator: jax.Array) -> Any:
            return Competition(2, 256)

    stepper = Stepper(2, 256.0, 256, END / round(END / step), num_channels=2, order=order)
    # It stays in Fourier space from step to step.
    solve = jax.jit(exponax.RepeatedStepper(stepper, round(END / step)).__call__)
    return lambda: np.asarray(solve(START).mean(axis=(1, 2)))


def reaction(density: np.ndarray) -> np.ndarray:
    felt = np.tensordot(ALPHA, DISCS * scipy.fft.rfft2(density, workers=-1), 1)
    return density * (1 - scipy.fft.irfft2(felt, workers=-1))


def with_py_pde(**options: Any) -> Solve:
    import pde

    grid = pde.CartesianGrid([[0, 256]] * 2, 256, periodic=True)
    laplace = grid.make_operator("laplace", "periodic", backend="numba")

    class Competition(pde.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            rate = state.copy()
            rate.data = reaction(state.data) + np.array([laplace(each) for each in state.data])
            return rate

    def solve() -> np.ndarray:
        state = pde.FieldCollection([pde.ScalarField(grid, each) for each in START])
        final = Competition().solve(state, END, tracker=None, backend="numpy", **options)
        return final.data.mean(axis=(1, 2))

    return solve


def with_scipy(method: str, rtol: float) -> Solve:
    def slope(_: float, flat: np.ndarray) -> np.ndarray:
        z = flat.reshape(START.shape)
        around = sum(np.roll(z, shift, axis) for shift in (-1, 1) for axis in (1, 2))
        return (reaction(z) + around - 4 * z).ravel()

    def solve() -> np.ndarray:
        found = solve_ivp(slope, (0, END), START.ravel(), method, [END], rtol=rtol, atol=rtol / 1e3)
        return found.y.reshape(2, -1).mean(axis=1)

    return solve


def timed(solve: Solve, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        solve()
        times.append(time.perf_counter() - start)
    return min(times)


def compare(accuracy: float) -> None:
    exact = with_exponax(4, 0.25)()
    print(f"Converged means: {exact.round(6)}")
    ladders = [("lvjax", with_lvjax, [{"step": step} for step in STEPS])]
    ladders += [
        (
            f"exponax, order {order}",
            with_exponax,
            [{"order": order, "step": step} for step in STEPS],
        )
        for order in (1, 2)
    ]
    ladders += [
        ("py-pde", with_py_pde, [{"solver": "euler", "dt": step} for step in STEPS[-2:-1]]),
        ("SciPy", with_scipy, [{"method": "RK23", "rtol": 1e-2}]),
        ("exponax, step 0.5", with_exponax, [{"order": 2, "step": 0.5}]),
        ("lvjax, by default", with_lvjax, [{}]),
    ]
    ours = None
    for name, build, settings in ladders:
        for options in settings:
            if (error := np.abs((solve := build(**options))() / exact - 1).max()) <= accuracy:
                break
        seconds = timed(solve, 1 if name in ("SciPy", "py-pde") else 5)
        ours, missed = ours or seconds, "" if error <= accuracy else " (not met)"
        row = f"{name:18}{seconds:6.2f} s {seconds / ours:6.2f} ×  error {error:.1e}{missed}"
        print(row, options, flush=True)


def one_size(cells: int, boundary: str) -> None:
    space, start = problem(cells, boundary)
    seconds = timed(lambda: np.asarray(lv.spread(space, start, time=16, step=0.25).mean), 2) / 64
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    scaled = 1e9 * seconds / (cells**2 * np.log2(cells**2))
    print(
        f"{cells:5} {boundary:11}{1e3 * seconds:7.1f} ms a step, "
        f"{scaled:.2f} ns for each cell × log₂ cells, {memory:.0f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", type=float, default=2e-3)
    parser.add_argument("--time", type=float, default=END, help="the length of the run")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--size", nargs=2, metavar=("CELLS", "BOUNDARY"))
    arguments = parser.parse_args()
    END = arguments.time
    warnings.simplefilter("ignore", RuntimeWarning)
    if arguments.size:
        one_size(int(arguments.size[0]), arguments.size[1])
    elif arguments.scaling:
        for size in ("256 periodic", "512 periodic", "1024 periodic", "1024 reflecting"):
            subprocess.run([sys.executable, __file__, "--size", *size.split()], check=True)
    else:
        compare(arguments.accuracy)
