"""Saving a figure or an animation."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxtyping import PyTree

from .._errors import InputError
from .._files import atomic_write, check_writable
from ..ensembles import Cases
from ..kinds import Kind

if TYPE_CHECKING:
    from matplotlib.animation import Animation
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".gif")


def _is_for_animation(path: Path) -> bool:
    return path.suffix.lower() == ".gif"


def check_picture(path: Path, *, moves: bool = False) -> None:
    """Refuse a path that `write_picture` could not write. Only a result that `moves` is a .gif."""
    if _is_for_animation(path) and not moves:
        raise InputError(
            "A .gif is an animation, which needs one run of a field with two snapshots or more. "
            "Give --plot a .png, .pdf or .svg."
        )
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot takes a file that ends in .png, .pdf or .svg, not {path}.")
    check_writable(path)


def write_picture(path: Path, picture: "Figure | Animation") -> None:
    """Save a figure or an animation, in the format that the path's suffix names."""
    with atomic_write(path) as draft:
        from matplotlib.animation import Animation

        if isinstance(picture, Animation):
            picture.save(draft, writer="pillow")
        else:
            picture.savefig(draft)


def write_overview(path: Path, kind: Kind, result: PyTree, cases: Cases, model: PyTree) -> None:
    """Save the picture of a whole sweep, or its animation. `model` is that of its first member."""
    from ..plots import overview

    if _is_for_animation(path):
        write_picture(path, kind.animation(result))
    else:
        write_picture(path, overview(kind.draw, result, cases, model))
