"""A sweep's results in a few readable lines."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import measures
from .._errors import listing, printable
from .._text import counted, table
from ..fields._field import Field
from ..trajectories._trajectory import Assembly, Trajectory
from ._records import Cases, Outcome, case_text

_MOST_ROWS = 24
_RARE = 1e-6


def summary(model: str, result: Outcome, cases: Cases) -> Iterator[str]:
    """Who survives."""
    ok, times = result.status.ok, result.status.time
    ends = np.unique(times[ok])
    yield f"{model}: {counted(ok.size, 'run')}" + (f" to t = {ends[0]:g}" if len(ends) == 1 else "")
    if ok.any():
        if isinstance(result, Field):
            lines = _fields(result, cases)
        elif isinstance(result, Assembly):
            lines = _assemblies(result, cases)
        else:
            lines = _fixed(result, cases)
        yield from map(printable, lines)
    if not ok.all():
        yield f"{counted(int((~ok).sum()), 'run')} failed, and no figure here counts them:"
        failed, messages = np.flatnonzero(~ok), np.ravel(result.status.message)
        yield from (printable(f"  run {run}: {messages[run]}") for run in failed[:5])
        if len(failed) > 5:
            yield f"  and {len(failed) - 5} more: see --json"


def _combinations(cases: Cases, ok: np.ndarray) -> Iterator[tuple[list[Any], tuple[Any, ...]]]:
    """The values of each combination, and the index of its runs that finished, if any did."""
    for place in np.ndindex(ok.shape[:-1]):
        values = [each[i] for each, i in zip(cases.values(), place, strict=True)]
        if ok[place].any():
            yield [v if isinstance(v, float) else case_text(v) for v in values], (*place, ok[place])


def _fixed(result: Trajectory, cases: Cases) -> Iterator[str]:
    ok, final, species = result.status.ok, result.final, result.species
    start = np.exp(result.log_abundance[..., :1, :]).max(axis=(-1, -2), initial=0)
    remains = final > _RARE * np.maximum(final.max(axis=-1), start)[..., None]
    if ok.size == 1:
        yield f"{remains.sum()} of {len(species)} species remain:"
        fates = np.where(remains.ravel(), "", "lost")
        rows = list(zip(species, final.ravel().tolist(), fates, strict=True))
        yield from table(["species", "abundance", ""], sorted(rows, key=lambda r: r[2]), 60)
    else:
        outcomes = Counter(map(bytes, remains[ok])).most_common()
        rows = [
            (runs, listing(np.array(species)[np.frombuffer(who, bool)]) or "none")
            for who, runs in outcomes
        ]
        yield from table(["runs", "who remains"], rows, 8)
        if ok[..., 0].size <= _MOST_ROWS and len(species) <= 12:
            yield "Mean final abundance:" if ok.shape[-1] > 1 else "Final abundance:"
            means = [[*at, *final[runs].mean(axis=0)] for at, runs in _combinations(cases, ok)]
            yield from table([*cases, *species], means)
    if (~remains & (final > 0))[ok].any():
        yield "A species counts as lost below a millionth of the largest abundance."


def _fields(result: Field, cases: Cases) -> Iterator[str]:
    ok, pattern, species = result.status.ok, result.pattern, np.array(result.species)
    if ok.size == 1:
        field = result[(0,) * ok.ndim]
        cycle = "" if np.isnan(field.period) else f", with period {field.period:.4g}"
        yield f"Pattern: {field.pattern}{cycle}. {field.survives.sum()} of {len(species)} remain:"
        waves = ["-" if np.isnan(length) else length for length in measures.wavelength(field)]
        fates = np.where(field.survives, "", "lost")
        rows = list(zip(species, field.mean, field.peaks, waves, fates, strict=True))
        yield from table(["species", "mean density", "peaks", "wavelength", ""], rows, 60)
        if len(species) == 2 and field.survives.all():
            yield f"Their overlap is {measures.overlap(field)[0, 1]:.3g}, on a scale from 0 to 1."
    else:
        who = [listing(species[living]) or "none" for living in result.survives[ok]]
        outcomes = Counter(zip(who, pattern[ok], strict=True)).most_common()
        rows = [(runs, *outcome) for outcome, runs in outcomes]
        yield from table(["runs", "who remains", "pattern"], rows, 12)
        if ok[..., 0].size <= _MOST_ROWS and len(species) <= 12:
            yield "Mean density:"
            rows = [
                [*at, *result.mean[runs].mean(axis=0), listing(np.unique(pattern[runs]))]
                for at, runs in _combinations(cases, ok)
            ]
            yield from table([*cases, *species, "pattern"], rows)
    if (pattern[ok] == "unsettled").any():
        yield "An unsettled field was still changing at the end. A longer run.time may settle it."


def _assemblies(result: Assembly, cases: Cases) -> Iterator[str]:
    ok, richness = result.status.ok, result.richness
    if ok.size > 1:
        rows = []
        for at, runs in _combinations(cases, ok):
            counts, mode = richness[runs], "-"
            if len(rows) < _MOST_ROWS and counts.any():
                structure = measures.structure_function(result[runs]).mean(axis=0)
                peak = measures.structure_peak(structure)
                mode = f"{peak.height:.4g} at mode {peak.mode}"
            spread = f"{counts.std(ddof=1):.2f}" if len(counts) > 1 else "-"
            extremes = f"{counts.min()} to {counts.max()}"
            rows.append([*at, f"{counts.mean():.2f}", spread, extremes, mode])
        yield from table([*cases, "mean richness", "s.d.", "range", "peak of the mean S"], rows)
    if not cases or ok.size == 1:
        first = result[np.unravel_index(np.argmax(ok), ok.shape)]
        yield f"In run {np.argmax(ok)}, {first.richness} species survive:"
        places = [", ".join(f"{x:.4f}" for x in np.ravel(p)) for p in first.position[first.alive]]
        rows = list(zip(first.identity, places, first.abundance, strict=False))
        yield from table(["species", "position", "abundance"], rows, 40) if rows else ()
