"""Saving a figure."""

from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError
from ._files import check_writable, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")


def check_picture(path: Path) -> None:
    """Refuse a path that `write_picture` could not write."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot takes a file that ends in .png, .pdf or .svg, not {path}.")
    check_writable(path)


def write_picture(path: Path, figure: "Figure") -> None:
    """Write the format that the path's suffix names."""
    with replacing(path) as draft:
        figure.savefig(draft)
