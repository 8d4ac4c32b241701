"""Runs a guide cell by cell, as a notebook would. As a script, it draws the guides' pictures anew.

What a cell prints stands in a `text` block right under it, and then any figure that it draws.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jupytext
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

GUIDES = sorted((Path(__file__).resolve().parent.parent / "docs" / "guides").glob("*.md"))
SHOWN = re.compile(r"(?:```text\n(.*?)```\s*)?(?:!\[.*?\]\((.*?)\))?", re.S)


class Step(NamedTuple):
    code: str
    printed: str
    figures: list[Image.Image]
    shown: str
    pictures: list[Path]


def steps(guide):
    cells, names = jupytext.read(guide).cells, {"__name__": "__main__"}
    for cell, below in zip(cells, cells[1:] + cells[:1], strict=True):
        if cell.cell_type == "code":
            with contextlib.redirect_stdout(io.StringIO()) as out, mock.patch.object(plt, "show"):
                exec(compile(cell.source, guide.name, "exec"), names)
            figures = [drawn(plt.figure(number)) for number in plt.get_fignums()]
            plt.close("all")
            shown, picture = SHOWN.match(below.source).groups("")
            pictures = [guide.parent / picture] if picture else []
            yield Step(cell.source, out.getvalue(), figures, shown, pictures)


def drawn(figure):
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return Image.open(buffer).convert("RGB")


def difference(figure, path):
    """From 0 to 1: the mean difference from a saved picture, once both are blurred."""
    small = (
        image.convert("L").resize((24, 12), Image.Resampling.BOX)
        for image in (figure, Image.open(path))
    )
    return np.abs(np.subtract(*map(np.float64, small))).mean() / 255


if __name__ == "__main__":
    for guide in [Path(name).resolve() for name in sys.argv[1:]] or GUIDES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for step in steps(guide):
                for figure, path in zip(step.figures, step.pictures, strict=True):
                    figure.save(path, optimize=True)
                    print(f"Saved {path.resolve()}")
