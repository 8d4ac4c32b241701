"""Choosing a diffrax solver, and refusing one that does not suit the run."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jax import Array
from optimistix import max_norm

from .._errors import InputError, short_repr
from .._precision import float_info, is_double
from .._types import Numbers
from ..models import with_field
from ._tsit5 import LoopedTsit5, UnrolledTsit5


def choose_solver(solver: Any, *, noisy: bool, fixed: bool) -> diffrax.AbstractSolver:
    """The default solver, or the user's if it suits the run."""
    if solver is None:
        return diffrax.Heun() if noisy else UnrolledTsit5()
    name = type(check_solver(solver)).__name__
    for_noise = isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver)
    structure = getattr(solver.term_structure, "__origin__", solver.term_structure)
    two_terms = structure is diffrax.MultiTerm
    if noisy and not for_noise:
        raise InputError(f"{name} cannot integrate noise. Use Heun, Euler or ShARK.")
    if not noisy and two_terms and for_noise:
        raise InputError(f"{name} is for noisy runs only. Give noise, or use Tsit5.")
    if not noisy and two_terms:
        raise InputError(
            f"{name} needs an equation split in two, which a model does not offer. "
            "For a stiff model use Kvaerno3, Kvaerno4 or Kvaerno5."
        )
    if not (noisy or fixed or isinstance(solver, diffrax.AbstractAdaptiveSolver)):
        raise InputError(f"{name} cannot choose its own steps. Give a step.")
    return solver


def check_solver(solver: Any) -> diffrax.AbstractSolver:
    """Return `solver`, if it is one of diffrax's that can integrate a single equation."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a diffrax solver, such as diffrax.Tsit5(), but is {short_repr(solver)}."
        )
    split = (diffrax.SemiImplicitEuler, diffrax.AbstractFosterLangevinSRK)
    if isinstance(solver, split):
        raise InputError(
            f"{type(solver).__name__} is for mechanical systems, with positions and momenta. "
            "Try diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff model."
        )
    return solver


def with_solver_defaults(solver: Any, tolerance: Numbers, *, reverse_mode: bool = False) -> Any:
    """`solver`, with its open choices filled in, as `diffeqsolve` would."""
    if isinstance(solver, UnrolledTsit5) and reverse_mode:
        return LoopedTsit5()
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = with_solver_defaults(solver.solver, tolerance, reverse_mode=reverse_mode)
        return with_field(solver, ("solver",), inner)
    if isinstance(solver, diffrax.AbstractRungeKutta) and not reverse_mode:
        solver = with_field(solver, ("scan_kind",), solver.scan_kind or "lax")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        unset = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().atol
        for name, value in (
            ("rtol", (4e3 if is_double() else 4) * float_info().eps),
            ("atol", tolerance),
            ("norm", _unless_negligible),
        ):
            if getattr(solver.root_finder, name) is unset:
                solver = with_field(solver, ("root_finder", name), value)
    return solver


def _unless_negligible(correction: Any) -> Array:
    """The size of a Newton correction, over its tolerance. Corrections that are only rounding do
    not shrink, and diffrax would take that for divergence."""
    size = max_norm(correction)
    return jnp.where(size < 1e-3, 0, size)


def is_implicit(solver: Any) -> bool:
    """Whether a solver, or the one that it wraps, solves equations at each step."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return isinstance(solver, diffrax.AbstractImplicitSolver)
