"""The command line. It loads JAX only once there is something to compute."""

import atexit
import gc
import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__, scenarios
from .._errors import InputError, printable

__all__ = ["main"]

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_Scenario = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `lvjax examples`.")
]
_Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, as in run.time=50."),
]
_Plot = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Save a picture: .png, .pdf or .svg; for a run of a field, also .gif."
    ),
]
_Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lvjax {__version__}")
        raise typer.Exit


@_app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Lotka-Volterra competition: who coexists, where, and when that changes."""


@_app.command("run")
def _run(
    scenario: _Scenario,
    overrides: _Overrides = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the results: .nc or .csv.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Let --out replace another scenario's result.")
    ] = False,
    plot: _Plot = None,
    json: _Json = False,
) -> None:
    """Run a scenario, and say who survives."""
    cache = _start_jax()
    from ._run import run

    ok = run(
        scenario,
        overrides or [],
        out=out,
        overwrite=overwrite,
        plot=plot,
        as_json=json,
        cache=cache,
    )
    raise typer.Exit(0 if ok else 1)


@_app.command("analyze")
def _analyze(
    scenario: _Scenario,
    overrides: _Overrides = None,
    vary: Annotated[
        tuple[str, str, str] | None,
        typer.Option(metavar="KEY LOW HIGH", help="Find the thresholds of this parameter."),
    ] = None,
    ring: Annotated[
        bool, typer.Option("--ring", help="In a field, count only the waves that fit the domain.")
    ] = False,
    plot: _Plot = None,
    json: _Json = False,
) -> None:
    """Say who wins, and where that changes."""
    _start_jax()
    from ._analyze import analyze

    ok = analyze(scenario, overrides or [], vary, ring=ring, plot=plot, as_json=json)
    raise typer.Exit(0 if ok else 1)


@_app.command("examples")
def _examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the built-in scenarios, or print one to edit."""
    if name is not None:
        print(scenarios.text(name), end="")
        return
    width = max(map(len, scenarios.names()))
    for each in scenarios.names():
        print(f"{each:{width}}  {scenarios.text(each).splitlines()[0].removeprefix('# ')}")


def _start_jax() -> Path | None:
    """Turn on 64-bit floats, and return the folder that keeps programs for the next command."""
    # Importing and tracing make many objects and little garbage. Collecting costs a second.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", True)
    folder = Path(
        os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir("lvjax")
    )
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None  # every command then compiles afresh
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def _tell(kind: str, message: Any) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 when done, 1 if some member failed, and 2 on bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    told: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            _tell("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", RuntimeWarning)
        try:
            _app(arguments, prog_name="lvjax")
        except InputError as error:
            _tell("error", error)
            sys.exit(2)
