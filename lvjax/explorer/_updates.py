"""Sending all of a redraw to the browser in one message.

Bokeh sends each change apart, and the browser paints between them. That takes twice as long, and
shows new nullclines over old trajectories.
"""

import json
from typing import Any

import numpy as np
from bokeh import models
from bokeh.document import Document

BLANK = "<section></section>"
_UNPACK = """
const numbers = cb_obj.data.numbers[0]
const unpacked = (_, x) => x?.span ? numbers.slice(...x.span) : x
for (const [id, changes] of JSON.parse(cb_obj.data.changes[0], unpacked)) {
    const model = cb_obj.document.get_model_by_id(id), words = "text" in changes
    // Told of new words, Bokeh would lay out and paint the whole page again.
    model.setv(changes, {sync: false, silent: words})
    const box = words && Bokeh.index.find_one(model)?.shadow_el.querySelector("section")
    if (box) box.outerHTML = changes.text
}
"""


class Updates:
    def __init__(self, document: Document) -> None:
        self._payload = models.ColumnDataSource(name="payload")
        self._payload.js_on_change("data", models.CustomJS(code=_UNPACK))
        self._sent: dict[str, str] = {}
        self._waiting: dict[str, dict[str, Any]] = {}
        document.add_root(self._payload)

    def set(self, model: Any, **changes: Any) -> None:
        """Change a model in the browser alone. Each call for it must name the same properties."""
        digest = json.dumps(changes, default=lambda array: hash(array.tobytes()))
        if self._sent.get(model.id) != digest:
            self._sent[model.id], self._waiting[model.id] = digest, changes

    def say(self, box: Any, html: str) -> None:
        """Fill a box whose text began as `BLANK`."""
        self.set(box, text=f"<section>{html}</section>")

    def send(self) -> None:
        arrays = [np.zeros(1)]

        def packed(array: np.ndarray) -> dict[str, list[int]]:
            start = sum(map(len, arrays))
            arrays.append(array.ravel())
            return {"span": [start, start + array.size]}

        if self._waiting:
            changes, self._waiting = json.dumps([*self._waiting.items()], default=packed), {}
            self._payload.data = {"changes": [changes], "numbers": [np.concatenate(arrays)]}
