"""Equilibria, regimes, bifurcations and waves, as the JSON fields of `lvjax analyze`."""

from typing import Any

import numpy as np

from ..stability import Dispersion, Equilibria, Regime
from ..thresholds import Bifurcations
from ._members import finite_or_none


def equilibria_json(equilibria: Equilibria) -> dict[str, Any]:
    """Return a record for each equilibrium, with each finite eigenvalue as [real, imaginary]."""
    pairs = (
        np.stack([equilibria.eigenvalues.real, equilibria.eigenvalues.imag], axis=-1) + 0.0
    ).tolist()
    pairs = [[pair for pair in row if np.isfinite(pair).all()] for row in pairs]
    columns = {
        "abundance": equilibria.abundance.tolist(),
        "eigenvalues": pairs,
        "stable": equilibria.stable.tolist(),
        "type": equilibria.type.tolist(),
        "degeneracy": [name or None for name in equilibria.degeneracy],
        "invasion": finite_or_none(equilibria.invasion),
        "invadable": equilibria.invadable.tolist(),
    }
    if equilibria._periodic:
        columns["period"] = equilibria.period.tolist()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {"equilibria": rows, "complete": bool(equilibria.complete), "notes": equilibria.notes}


def regime_json(regime: Regime) -> dict[str, Any]:
    """Return the regime of two competitors, with the invasion rates that decide it."""
    return {
        "regime": regime.name,
        "winner": regime.winner,
        "invasion_rates": finite_or_none(regime.invasion),
        "overlap": finite_or_none(regime.overlap),
        "fitness_ratio": finite_or_none(regime.fitness_ratio),
    }


def bifurcations_json(bifurcations: Bifurcations) -> dict[str, Any]:
    """Return a record for each bifurcation, in ascending order, with the fields of its kind."""
    rows = []
    for i, (kind, invader) in enumerate(zip(bifurcations.kind, bifurcations.invader, strict=True)):
        row = {"value": float(bifurcations.value[i]), "kind": kind}
        if invader is not None:
            row |= {"species": invader, "invades_above": bool(bifurcations.invades_above[i])}
        if kind == "pattern":
            row["wavenumber"] = float(bifurcations.wavenumber[i])
        if kind == "hopf":
            row["criticality"] = bifurcations.criticality[i]
        if not np.isnan(bifurcations.period[i]):
            row["period"] = finite_or_none(bifurcations.period[i])
        changes = bool(bifurcations.changes_outcome[i])
        rows.append(
            row
            | {"abundance": finite_or_none(bifurcations.abundance[i]), "changes_outcome": changes}
        )
    return {"bifurcations": rows}


def waves_json(dispersion: Dispersion | None) -> dict[str, Any]:
    """Return the fields that a uniform state has in space. Without a `dispersion`, all are None."""
    if dispersion is None:
        return dict.fromkeys(("onset", "fastest_wave", "turing"))
    wave = {name: finite_or_none(value) for name, value in dispersion.fastest._asdict().items()}
    turing = None
    if dispersion.turing is not None:
        turing = {name: value.tolist() for name, value in dispersion.turing._asdict().items()}
        turing["critical_ratio"] = finite_or_none(dispersion.turing.critical_ratio)
    return {"onset": dispersion.onset, "fastest_wave": wave, "turing": turing}
