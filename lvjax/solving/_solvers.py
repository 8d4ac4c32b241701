"""Choosing a diffrax solver, and refusing one that does not suit the run."""

import diffrax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree
from optimistix import max_norm

from .._errors import InputError, short_repr
from .._precision import float_info, is_double
from .._types import Scalar
from ..models import with_field
from ._tsit5 import LoopedTsit5, UnrolledTsit5

# The relative tolerance of an implicit solver's Newton iteration, in units of machine epsilon.
_NEWTON_RTOL_IN_64_BITS = 4e3
_NEWTON_RTOL_IN_32_BITS = 4
# A Newton correction below this fraction of its tolerance counts as 0.
_NEGLIGIBLE_CORRECTION = 1e-3


def choose_solver(
    solver: diffrax.AbstractSolver | None, *, noisy: bool, fixed: bool
) -> diffrax.AbstractSolver:
    """Return the default solver for None, and the user's if it suits the run.

    `noisy` says whether the run has noise, and `fixed` whether the user gave its step.
    """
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


def check_solver(solver: object) -> diffrax.AbstractSolver:
    """Return `solver`, if it is one of diffrax's that can integrate a single equation."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            "solver must be a diffrax solver, such as diffrax.Tsit5(), but is "
            f"{short_repr(solver)}."
        )
    mechanical = (diffrax.SemiImplicitEuler, diffrax.AbstractFosterLangevinSRK)
    if isinstance(solver, mechanical):
        raise InputError(
            f"{type(solver).__name__} is for mechanical systems, with positions and momenta. "
            "Try diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff model."
        )
    return solver


def with_solver_defaults(
    solver: diffrax.AbstractSolver, tolerance: Scalar | None, *, reverse_mode: bool = False
) -> diffrax.AbstractSolver:
    """Fill in the choices that a solver leaves to `diffeqsolve`, which lvjax does not call.

    Those are the kind of loop over a Runge–Kutta method's stages, and the tolerances of an implicit
    method's root finder. With `reverse_mode`, the step is one that `jax.vjp` can differentiate.
    """
    if isinstance(solver, UnrolledTsit5) and reverse_mode:
        return LoopedTsit5()
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = with_solver_defaults(solver.solver, tolerance, reverse_mode=reverse_mode)
        return with_field(solver, ("solver",), inner)
    if isinstance(solver, diffrax.AbstractRungeKutta) and not reverse_mode:
        solver = with_field(solver, ("scan_kind",), solver.scan_kind or "lax")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        unset = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().atol
        roundings = _NEWTON_RTOL_IN_64_BITS if is_double() else _NEWTON_RTOL_IN_32_BITS
        defaults = {
            "rtol": roundings * float_info().eps,
            "atol": tolerance,
            "norm": _correction_norm,
        }
        root_finder = solver.root_finder
        for name, value in defaults.items():
            if getattr(root_finder, name) is unset:
                solver = with_field(solver, ("root_finder", name), value)
    return solver


def _correction_norm(correction: PyTree) -> Array:
    """Return the maximum norm of a Newton correction over its tolerance, or 0 if it is negligible.

    Corrections that are only rounding do not shrink, and diffrax would take that for divergence.
    """
    size = max_norm(correction)
    return jnp.where(size < _NEGLIGIBLE_CORRECTION, 0, size)


def is_implicit(solver: diffrax.AbstractSolver) -> bool:
    """Whether a solver, or the one that it wraps, solves equations at each step."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return isinstance(solver, diffrax.AbstractImplicitSolver)
