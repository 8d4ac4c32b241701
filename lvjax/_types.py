"""The types of arrays and of numerical arguments, and the names of their axes.

Shapes are written with jaxtyping: `Float[Numbers, "snapshots species"]` has a row for each snapshot
and a column for each species. A single axis has a leading space, as in `" species"`, so that
linters do not take it for a variable. `pytest -p shapes` checks the shapes at run time.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from jaxtyping import PRNGKeyArray, Real
from typing_extensions import TypeAliasType

AXES = {
    "batch": "any axes that `vmap`, a sweep or a fit's candidates have added in front",
    "species": "the variables of a model, in its order",
    "snapshots": "the times at which a run is recorded",
    "times": "any other list of times",
    "cells": "the cells of a field, in one row even if they form a plane",
    "space": "the cells of a field as a user sees them: x, or x and y",
    "dimensions": "the axes of a niche, or of space",
    "slots": "the places in an array of fixed size, of which only some are in use",
    "states": "equilibria, or periodic states",
    "modes": "eigenvalues, Floquet multipliers or Fourier modes",
    "wavenumbers": "the wavenumbers at which something is evaluated",
    "parameters": "the numbers that are varied or estimated",
    "unknowns": "the entries of a vector that is solved for",
    "points": "the points of a curve, or any list of positions",
    "series": "the cultures or time series of an experiment",
    "rows": "the rows of a table or a matrix",
    "columns": "their columns",
    "doses": "the substances that are added to a culture",
    "resamples": "the refits of a bootstrap",
    "counts": "the observations of a fit, in one list",
    "entries": "the numbers in all of a model's parameters, end to end",
    "runs": "the runs of an ensemble",
    "switches": "the places at which a rate jumps or has a kink",
    "totals": "the sums that a closed system conserves",
    "tests": "the test functions whose zeros are bifurcations",
    "intervals": "those of a periodic orbit's mesh",
    "nodes": "the collocation points of one such interval",
    "present": "the species that live on an orbit",
    "absent": "those that do not",
    "x": "the first axis of a plane, or of a map over two parameters",
    "y": "its second axis",
}
"""Every name that an axis may have in an annotation."""

Numbers = Any
"""A NumPy array for concrete input, and a JAX array or a tracer under a transformation.

The two libraries share no static type that has arithmetic and indexing, so this is `Any`. Give it a
shape where one is known: `Float[Numbers, " species"]`.
"""


@runtime_checkable
class SupportsArray(Protocol):
    """An array of NumPy or JAX, or a Series or DataFrame of pandas."""

    def __array__(self) -> Any: ...


# These are for what a user passes in. An alias of this kind shows by its name in `help`.
Scalar = TypeAliasType("Scalar", float | Real[SupportsArray, ""])
"""One number, which may be traced."""

Vector = TypeAliasType("Vector", Sequence[Scalar] | Real[SupportsArray, " _"])
"""A list of numbers, of any length."""

Matrix = TypeAliasType("Matrix", Sequence[Vector] | Real[SupportsArray, "_ _"])
"""A list of rows, or an array with two axes."""

Values = TypeAliasType("Values", float | Sequence[Any] | Real[SupportsArray, "..."])
"""One number, or an array or nested list of any shape."""

PerSpecies = TypeAliasType(
    "PerSpecies", Scalar | Sequence[Scalar] | Real[SupportsArray, " species"]
)
"""A number for each species, or one number for all."""

PerPair = TypeAliasType(
    "PerPair", Scalar | Sequence[Vector] | Real[SupportsArray, "species species"]
)
"""A number for each pair of species, or one for all. Row i holds the effects on species i."""

Initial = TypeAliasType("Initial", PerSpecies | Mapping[str, Scalar])
"""Initial abundances: one for each species, one for all, or a dict by the species' names."""

RandomKey = TypeAliasType("RandomKey", PRNGKeyArray)
"""One JAX random key, such as `jax.random.key(0)`."""
