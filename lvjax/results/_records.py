"""A sweep's results, member by member: as JSON, and as the rows of a tidy table."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import measures
from ..fields._field import Field
from ..trajectories._trajectory import Assembly, Residents, Trajectory

Cases = Mapping[str, Sequence[Any]]
Outcome = Trajectory | Assembly | Field
Place = tuple[int, ...]


class Origin(NamedTuple):
    """What a result came from."""

    model: str
    scenario: str
    """TOML that needs no other file; or, if there is none, a comment that says why."""
    fingerprint: str
    seed: int
    cases: Cases
    """The values along each of the result's axes but the last, that of the runs."""


def case_text(value: Any) -> str:
    """A swept value as one piece of text."""
    return value if isinstance(value, str) else json.dumps(value)


def finite(numbers: Any) -> Any:
    """As plain numbers, with None for any that is not finite."""
    return np.where(np.isfinite(numbers), numbers + 0.0, np.array(None)).tolist()


def members(result: Outcome, cases: Cases) -> Iterator[tuple[Place, dict[str, Any]]]:
    """Each member's index in the result, and the fields that identify it, in the sweep's order."""
    messages = np.asarray(result.status.message)
    for run, place in enumerate(itertools.product(*map(range, messages.shape))):
        at = {key: values[i] for (key, values), i in zip(cases.items(), place, strict=False)}
        yield place, {"run": run, "replicate": place[-1], "at": at, "status": messages[place]}


def to_json(result: Outcome, cases: Cases) -> dict[str, Any]:
    """The final state of each member. What a failed member lacks is None."""
    runs, ok = [], result.status.ok
    if isinstance(result, Trajectory):
        final = result.final
        for place, member in members(result, cases):
            runs.append(member | {"abundance": final[place].tolist() if ok[place] else None})
        return {"species": list(result.species), "runs": runs}
    if isinstance(result, Field):
        for place, member in members(result, cases):
            state = _field_state(result, place)
            runs.append(member | (state if ok[place] else dict.fromkeys(state)))
        return {"species": list(result.species), "runs": runs}
    alive = result.alive
    for place, member in members(result, cases):
        living = alive[place]
        state = {
            "richness": int(living.sum()),
            "position": _in_own_dimensions(result.position[place][living], member).tolist(),
            "abundance": result.abundance[place][living].tolist(),
        }
        runs.append(member | (state if ok[place] else dict.fromkeys(state)))
    return {"runs": runs}


def _field_state(result: Field, place: Place) -> dict[str, Any]:
    field = jax.tree.map(lambda leaf: leaf[place], result)
    return {
        "abundance": field.mean.tolist(),
        "survives": field.survives.tolist(),
        "peaks": field.peaks.tolist(),
        "pattern": field.pattern,
        "period": finite(field.period),
        "wavelength": finite(measures.wavelength(field)),
        "overlap": finite(measures.overlap(field)),
    }


def _in_own_dimensions(position: np.ndarray, member: Mapping[str, Any]) -> np.ndarray:
    """Without the coordinates that only other members of the sweep have."""
    count = member["at"].get("dimensions")
    if count is None or position.ndim == 1:
        return position
    return position[:, 0] if count == 1 else position[:, : int(count)]


def to_rows(result: Outcome, cases: Cases) -> Iterator[list[Any]]:
    """A header, then a row for each member, time and species. What is lacking is None."""
    header = ["run", "replicate", *cases, "status", "time", "species", "abundance"]
    if isinstance(result, Assembly):
        axes = range(1, result.position.shape[-1] + 1)
        on_ring = result.position.ndim == result.abundance.ndim
        header += ["own_strength", *(["position"] if on_ring else [f"position_{i}" for i in axes])]
    elif isinstance(result, Field):
        header[-1:] = ["position", "density", "pattern"]
    yield header
    for place, member in members(result, cases):
        start = [member["run"], member["replicate"], *member["at"].values(), member["status"]]
        if isinstance(result, Trajectory):
            rows = _abundance_rows(result, place)
        elif isinstance(result, Field):
            rows = _density_rows(result, place)
        else:
            rows = _resident_rows(result, place)
        for row in rows:
            filled = [None if isinstance(x, float) and math.isnan(x) else x for x in row]
            yield start + filled + [None] * (len(header) - len(start) - len(row))


def _abundance_rows(result: Trajectory, place: Place) -> Iterator[list[Any]]:
    states = dict(zip(result.time[place].tolist(), result.log_abundance[place], strict=True))
    states.setdefault(float(result.status.time[place]), result.log_final[place])
    for time, logs in sorted(states.items()):
        for name, abundance in zip(result.species, np.exp(logs).tolist(), strict=True):
            yield [time, name, abundance]


def _density_rows(result: Field, place: Place) -> Iterator[list[Any]]:
    field = jax.tree.map(lambda leaf: leaf[place], result)
    states = dict(zip(field.time.tolist(), field.density, strict=True))
    states.setdefault(float(field.status.time), field.final)
    position, pattern = field.position.tolist(), field.pattern if field.status.ok else None
    for time in sorted(states):
        for name, row in zip(field.species, states[time].tolist(), strict=True):
            yield from ([time, name, *cell, pattern] for cell in zip(position, row, strict=True))


def _resident_rows(result: Assembly, place: Place) -> Iterator[list[Any]]:
    end = float(result.status.time[place])
    if (shots := result.snapshots) is not None:
        for number, time in enumerate(shots.time[place].tolist()):
            if time < end:
                yield from _living(shots, (*place, number), time)
    yield from _living(result, place, end) if result.status.ok[place] else [[end]]


def _living(residents: Residents, place: Place, time: float) -> list[list[Any]]:
    """A community with no species keeps a row, so that no mean leaves it out."""
    alive = residents.identity[place] > 0
    fields = residents.identity, residents.abundance, residents.strength
    columns = [field[place][alive].tolist() for field in fields]
    columns += np.atleast_2d(residents.position[place][alive].T).tolist()
    return [[time, *row] for row in zip(*columns, strict=True)] or [[time]]
