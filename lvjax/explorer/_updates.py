"""Sending all the changes of one redraw to the browser in a single message.

Bokeh sends each change on its own, and the browser paints between them. That takes twice as long,
and shows new nullclines over old trajectories. So the changes are packed into one data source,
which a script in the browser unpacks and applies.
"""

import json

import numpy as np
from bokeh import models
from bokeh.document import Document

BLANK = "<section></section>"
"""The first text of a box that `Updates.set_html` will fill."""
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
    """Collects changes to a document's Bokeh models, until `send` delivers them together."""

    def __init__(self, document: Document) -> None:
        self._payload = models.ColumnDataSource(name="payload")
        self._payload.js_on_change("data", models.CustomJS(code=_UNPACK))
        # Both are by the id of a model: what it was last set to, and what is yet to be sent.
        self._digests: dict[str, str] = {}
        self._pending: dict[str, dict[str, object]] = {}
        document.add_root(self._payload)

    def set(self, model: models.Model, **changes: object) -> None:
        """Queue new properties for a model, unless it has them already.

        Only the browser's copy of the model changes. Each call for one model must name the same
        properties, since it replaces the call before.
        """
        digest = json.dumps(changes, default=lambda array: hash(array.tobytes()))
        if self._digests.get(model.id) != digest:
            self._digests[model.id] = digest
            self._pending[model.id] = changes

    def set_html(self, box: models.Div, html: str) -> None:
        """Queue new content for a box whose text began as `BLANK`."""
        self.set(box, text=f"<section>{html}</section>")

    def send(self) -> None:
        """Send the queued changes as JSON. All arrays go in one binary buffer, beside it."""
        arrays = [np.zeros(1)]

        def pack(array: np.ndarray) -> dict[str, list[int]]:
            """Move an array to the buffer, and return where in it the array lies."""
            start = sum(map(len, arrays))
            arrays.append(array.ravel())
            return {"span": [start, start + array.size]}

        if self._pending:
            changes = json.dumps([*self._pending.items()], default=pack)
            self._pending = {}
            self._payload.data = {"changes": [changes], "numbers": [np.concatenate(arrays)]}
