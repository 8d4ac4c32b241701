"""A sweep's results, member by member, as JSON."""

import itertools
import json
import re
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

import numpy as np
import orjson

from ..ensembles import Cases
from ..kinds import Kind

RESULT_VERSION = 1


class Origin(NamedTuple):
    """What a result came from."""

    kind: Kind
    model: str
    scenario: str
    """TOML that needs no other file; or, if there is none, a comment that says why."""
    fingerprint: str
    seed: int
    cases: Cases
    """The values along each of the result's axes but the last, that of the runs."""


def axis_name(key: str, taken: Container[str]) -> str:
    """What a file calls a swept KEY, beside the names that are `taken`."""
    return "run.time" if key == "time" else f"parameters.{key}" if key in taken else key


def _members(result: Any, cases: Cases) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
    """Each member's index in the result, and the fields that identify it, in the sweep's order."""
    messages = np.asarray(result.status.message)
    for run, place in enumerate(itertools.product(*map(range, messages.shape))):
        at = {key: values[i] for (key, values), i in zip(cases.items(), place, strict=False)}
        yield place, {"run": run, "replicate": place[-1], "at": at, "status": messages[place]}


def to_json(kind: Kind, result: Any, cases: Cases) -> dict[str, Any]:
    """The final state of each member. What a failed member lacks is None."""
    pairs, ok = (
        zip(_members(result, cases), kind.states(result, cases), strict=True),
        result.status.ok,
    )
    runs = [member | (state if ok[at] else dict.fromkeys(state)) for (at, member), state in pairs]
    return kind.head(result) | {"runs": runs}


def json_text(document: dict[str, Any]) -> str:
    """In ASCII, which survives any terminal.

    The standard library takes seconds over the 4 million numbers that 16 species can give, so it
    only escapes the few other characters.
    """
    text = orjson.dumps(document).decode()
    if text.isascii():
        return text
    return re.sub(r"[^\x00-\x7f]+", lambda match: json.dumps(match[0])[1:-1], text)
