"""The built-in scenarios: TOML files whose first line says what they show; and a table to fit."""

from importlib import resources
from pathlib import Path

from .._errors import unknown_name_error

_FOLDER = resources.files("lvjax.scenarios") / "examples"
EXAMPLE_COUNTS = "synthetic-counts"
"""What `lvjax fit` takes in place of a file, for the built-in table."""


def example_counts() -> Path:
    """Return the path of the built-in table of synthetic counts."""
    return Path(str(_FOLDER.joinpath(f"{EXAMPLE_COUNTS}.csv")))


def example_names() -> list[str]:
    """Return the names of the built-in scenarios, in alphabetical order."""
    files = (file.name for file in _FOLDER.iterdir())
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def example_text(name: str) -> str:
    """Return the TOML of the built-in scenario with this name."""
    if name not in example_names():
        raise unknown_name_error("built-in scenario", name, example_names())
    return _FOLDER.joinpath(f"{name}.toml").read_text("utf-8")
