"""A sweep's results, member by member, as JSON."""

import json
import re
from collections.abc import Container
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


def to_json(kind: Kind, result: Any, cases: Cases) -> dict[str, Any]:
    """The final state of each member. What a failed member lacks is None."""
    messages, ok, runs = np.asarray(result.status.message), result.status.ok, []
    for place, state in zip(np.ndindex(ok.shape), kind.states(result, cases), strict=True):
        at = {key: values[i] for (key, values), i in zip(cases.items(), place, strict=False)}
        member = {"run": len(runs), "replicate": place[-1], "at": at, "status": messages[place]}
        runs.append(member | (state if ok[place] else dict.fromkeys(state)))
    return kind.json_header(result) | {"runs": runs}


def json_text(document: dict[str, Any]) -> str:
    """In ASCII, which survives any terminal.

    The standard library takes seconds over the 4 million numbers that 16 species can give, so it
    only escapes the few other characters.
    """
    text = orjson.dumps(document).decode()
    if text.isascii():
        return text
    return re.sub(r"[^\x00-\x7f]+", lambda match: json.dumps(match[0])[1:-1], text)
