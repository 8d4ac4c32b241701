"""Equilibria, regimes, bifurcations and waves, as JSON."""

from typing import Any

import numpy as np

from ..stability import Dispersion, Equilibria, Regime
from ..thresholds import Bifurcations
from ._members import finite


def equilibria_json(found: Equilibria) -> dict[str, Any]:
    """The equilibria. An eigenvalue that is not finite is left out."""
    pairs = (np.stack([found.eigenvalues.real, found.eigenvalues.imag], axis=-1) + 0.0).tolist()
    pairs = [[pair for pair in row if np.isfinite(pair).all()] for row in pairs]
    columns = {
        "abundance": found.abundance.tolist(),
        "eigenvalues": pairs,
        "stable": found.stable.tolist(),
        "type": found.type.tolist(),
        "degeneracy": [name or None for name in found.degeneracy],
        "invasion": finite(found.invasion),
        "invadable": found.invadable.tolist(),
    }
    if found._periodic:
        columns["period"] = found.period.tolist()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {"equilibria": rows, "complete": bool(found.complete), "notes": found.notes}


def regime_json(regime: Regime) -> dict[str, Any]:
    """The verdict on two competitors."""
    return {
        "regime": regime.name,
        "winner": regime.winner,
        "invasion_rates": finite(regime.invasion),
        "overlap": finite(regime.overlap),
        "fitness_ratio": finite(regime.fitness_ratio),
    }


def bifurcations_json(found: Bifurcations) -> dict[str, Any]:
    """The bifurcations, in ascending order."""
    rows = []
    for i, (kind, invader) in enumerate(zip(found.kind, found.invader, strict=True)):
        row = {"value": float(found.value[i]), "kind": kind}
        if invader is not None:
            row |= {"species": invader, "invades_above": bool(found.invades_above[i])}
        if kind == "pattern":
            row["wavenumber"] = float(found.wavenumber[i])
        if kind == "hopf":
            row["criticality"] = found.criticality[i]
        if not np.isnan(found.period[i]):
            row["period"] = finite(found.period[i])
        changes = bool(found.changes_outcome[i])
        rows.append(row | {"abundance": finite(found.abundance[i]), "changes_outcome": changes})
    return {"bifurcations": rows}


def waves_json(found: Dispersion | None) -> dict[str, Any]:
    """What an equilibrium gains in space."""
    if found is None:
        return dict.fromkeys(("onset", "fastest_wave", "turing"))
    wave = {name: finite(value) for name, value in found.fastest._asdict().items()}
    turing = None
    if found.turing is not None:
        turing = {name: value.tolist() for name, value in found.turing._asdict().items()}
        turing["critical_ratio"] = finite(found.turing.critical_ratio)
    return {"onset": found.onset, "fastest_wave": wave, "turing": turing}
