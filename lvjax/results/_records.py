"""Where a sweep's result came from, and that result as JSON, member by member."""

import json
import re
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import orjson
from jaxtyping import PyTree

from ..ensembles import Cases
from ..kinds import Kind

RESULT_VERSION = 1
"""The `format_version` of a result file."""


class Origin(NamedTuple):
    """What a result came from. A result file keeps it, so that it can be run again."""

    kind: Kind
    model: str
    """The model's name in a scenario, or else that of its class."""
    scenario: str
    """TOML that needs no other file; or, if there is none, a comment that says why."""
    fingerprint: str
    """A digest of the sweep. It begins with s if it is of a scenario, and with p if of Python."""
    seed: int
    cases: Cases
    """The values along each of the result's axes but the last, which is that of the runs."""


def axis_name(key: str, taken: Container[str]) -> str:
    """Return what a file calls a swept KEY: with its table in front, if the name is `taken`."""
    if key == "time":
        return "run.time"
    return f"parameters.{key}" if key in taken else key


def to_json(kind: Kind, result: PyTree, cases: Cases) -> dict[str, Any]:
    """Return a JSON document with the final state of each member. That of a failed one is None."""
    messages = np.asarray(result.status.message)
    ok = result.status.ok
    runs = []
    for index, state in zip(np.ndindex(ok.shape), kind.states(result, cases), strict=True):
        at = {key: values[i] for (key, values), i in zip(cases.items(), index, strict=False)}
        member = {"run": len(runs), "replicate": index[-1], "at": at, "status": messages[index]}
        runs.append(member | (state if ok[index] else dict.fromkeys(state)))
    return kind.json_header(result) | {"runs": runs}


def json_text(document: dict[str, Any]) -> str:
    """Return a document as JSON in ASCII, which survives any terminal.

    The standard library takes seconds over the 4 million numbers that 16 species can give. So
    orjson writes the text, and the standard library only escapes what is not ASCII in it.
    """
    text = orjson.dumps(document).decode()
    if text.isascii():
        return text
    return re.sub(r"[^\x00-\x7f]+", lambda match: json.dumps(match[0])[1:-1], text)
