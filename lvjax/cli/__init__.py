"""The command `lvjax`: its subcommands and flags, declared for Typer.

The docstring of each subcommand here is its `--help`. The work is done in the module of the same
name, which is imported only when it is needed, so that help and `lvjax examples` load no JAX.
"""

import gc
import io
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from .._errors import InputError, printable
from ..scenarios import EXAMPLE_COUNTS, example_counts, example_names, example_text

__all__ = ["main"]

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(metavar: str, help: str, *flags: str) -> Any:
    """Declare an option that takes a value. Without `flags`, Typer names it after its argument."""
    return typer.Option(*flags, metavar=metavar, help=help)


_Scenario = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A TOML file, a .nc result, or a name from `lvjax examples`."
    ),
]
_Overrides = Annotated[
    list[str] | None, _option("KEY=VALUE", "Change a setting, as in run.time=50.", "--set")
]
_PICTURE = "Save a picture: .png, .pdf or .svg."
_Plot = Annotated[Path | None, _option("FILE", _PICTURE)]
_AtTime = Annotated[float | None, _option("T", "Hold a changing model still, as at this time.")]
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
    """Simulate, analyse and fit Lotka-Volterra and other population models.

    \b
    To begin:
      lvjax examples
      lvjax run coexistence --plot run.png
    """


@_app.command("run")
def _run(
    scenario: _Scenario,
    overrides: _Overrides = None,
    out: Annotated[Path | None, _option("FILE", "Save to .nc or .csv; resume if cut off.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Compute afresh, and replace whatever --out holds.")
    ] = False,
    plot: Annotated[Path | None, _option("FILE", f"{_PICTURE} For one field, also .gif.")] = None,
    as_json: _Json = False,
    scheduler: Annotated[
        str | None, _option("ADDRESS", "Compute on this Dask scheduler's workers.")
    ] = None,
    chunk: Annotated[int | None, _option("N", "How many runs a device takes at once.")] = None,
) -> None:
    """Simulate a scenario or a sweep, and say who survives.

    \b
    For example:
      lvjax run coexistence --set alpha.1.2=1.5 --plot winner.png
    """
    _start_jax()
    from ._run import run

    try:
        ok = run(
            scenario,
            overrides or [],
            out=out,
            overwrite=overwrite,
            plot=plot,
            as_json=as_json,
            scheduler=scheduler,
            chunk=chunk,
        )
    except KeyboardInterrupt as stop:
        _print_diagnostic(
            "interrupted",
            _message_with_notes(stop) or "Nothing is saved. With --out, runs are kept.",
        )
        os._exit(130)  # a compiled loop cannot be stopped, and Python would wait for it
    raise typer.Exit(0 if ok else 1)


@_app.command("analyze")
def _analyze(
    scenario: _Scenario,
    overrides: _Overrides = None,
    vary: Annotated[
        tuple[str, str, str] | None,
        _option("KEY LOW HIGH", "Find the bifurcations along this parameter."),
    ] = None,
    cycles: Annotated[
        bool, typer.Option("--cycles", help="With --vary, follow cycles too, stable or not.")
    ] = False,
    ring: Annotated[
        bool, typer.Option("--ring", help="In a field, count only the waves that fit the domain.")
    ] = False,
    at_time: _AtTime = None,
    plot: _Plot = None,
    as_json: _Json = False,
) -> None:
    """Find equilibria, their stability, and bifurcations.

    \b
    For example:
      lvjax analyze coexistence --vary capacity.1 0 200
    """
    _start_jax()
    from ._analyze import analyze

    options: dict[str, Any] = {"cycles": cycles, "ring": ring, "at_time": at_time, "plot": plot}
    ok = analyze(scenario, overrides or [], vary, **options, as_json=as_json)
    raise typer.Exit(0 if ok else 1)


@_app.command("fit")
def _fit(
    data: Annotated[
        list[str],
        typer.Argument(metavar="DATA", help="CSV, TSV or xlsx tables; or synthetic-counts."),
    ],
    model: Annotated[
        str,
        _option(
            "NAME", "competition, community (gLV), predator-prey, holling-tanner or FILE.toml."
        ),
    ],
    time: Annotated[list[str] | None, _option("COL", "The column of times or dates.")] = None,
    species: Annotated[list[str] | None, _option("COL", "A species' column. Repeat it.")] = None,
    name: Annotated[
        list[str] | None, _option("COL", "In a long table, the species' names.")
    ] = None,
    value: Annotated[list[str] | None, _option("COL", "In a long table, their counts.")] = None,
    series: Annotated[list[str] | None, _option("COL", "A column that tells series apart.")] = None,
    where: Annotated[list[str] | None, _option("COL=VALUE", "Use only these rows.")] = None,
    dose: Annotated[
        list[str] | None, _option("COL", "Doses, each held until the next time.")
    ] = None,
    alone: Annotated[list[str] | None, _option("LABEL", "A series of monocultures.")] = None,
    pool: Annotated[bool, typer.Option("--pool", help="Counts at one time are repeats.")] = False,
    replicates: Annotated[
        bool, typer.Option("--replicates", help="Headings number replicates, as in hare rep1.")
    ] = False,
    logarithm: Annotated[
        str | None, _option("BASE", "10, 2 or e: the counts are logarithms.")
    ] = None,
    metadata: Annotated[
        list[Path] | None, _option("FILE", "The samples' times, series, doses or totals.")
    ] = None,
    total: Annotated[list[str] | None, _option("COL", "Each sample's total abundance.")] = None,
    relative: Annotated[
        bool | None,
        typer.Option("--relative/--no-relative", help="Only relative abundances are known."),
    ] = None,
    events: Annotated[
        Path | None, _option("FILE", "A table of dilutions, introductions and doses.")
    ] = None,
    uncounted: Annotated[
        str | None, _option("WORD", "present or absent: a species with no count in a series.")
    ] = None,
    initial: Annotated[
        str | None, _option("WORD", "observed or fitted: each series' start.")
    ] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    cells: Annotated[str | None, _option("RANGE", "One block of the table, as in A20:M40.")] = None,
    transpose: Annotated[bool, typer.Option("--transpose", help="Samples are columns.")] = False,
    encoding: Annotated[str | None, _option("NAME", "Such as cp1251.")] = None,
    separator: Annotated[str | None, _option("SIGN", "One character, tab or space.")] = None,
    decimal: Annotated[str | None, _option("SIGN", "The decimal mark: . or ,")] = None,
    dates: Annotated[str | None, _option("ORDER", "dmy, mdy, ymd, my, ym, dm, md or none.")] = None,
    missing: Annotated[list[str] | None, _option("TEXT", "Another way to write missing.")] = None,
    fix: Annotated[list[str] | None, _option("KEY=VALUE", "Hold a parameter.")] = None,
    bounds: Annotated[
        list[str] | None,
        _option(
            "KEY=RANGE", "LOW:HIGH, either optional; positive or negative.", "--bounds", "--bound"
        ),
    ] = None,
    error: Annotated[str | None, _option("NAME", "normal, lognormal or negative-binomial.")] = None,
    detection_limit: Annotated[
        float | None, _option("X", "Under lognormal error, a 0 is some amount below this.")
    ] = None,
    method: Annotated[str | None, _option("NAME", "trajectory or regression.")] = None,
    penalties: Annotated[
        tuple[float, float, float] | None,
        _option(
            "A R E", "A regression's ridge penalties: on interactions, growth, susceptibility."
        ),
    ] = None,
    shrinkage: Annotated[
        str | None, _option("X", "The penalty on a fit of trajectories: a number, or auto.")
    ] = None,
    starts: Annotated[int | None, _option("N", "How many initial guesses to try.")] = None,
    resamples: Annotated[
        int | None, _option("N", "Of the bootstrap; 0 skips the intervals.")
    ] = None,
    seed: Annotated[int, _option("N", "For the starts and the resamples.")] = 0,
    out: Annotated[
        Path | None, _option("FILE", "Save the fitted scenario, .toml; or the estimates, .csv.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Let --out replace a file that no fit wrote.")
    ] = False,
    plot: _Plot = None,
    as_json: _Json = False,
) -> None:
    """Fit a model to time series, with intervals and a score.

    \b
    Most tables need only --model. For example:
      lvjax fit synthetic-counts --model competition --error lognormal
    """
    options = dict(locals())  # the arguments, by name
    _start_jax()
    from ._fit import fit_file

    raise typer.Exit(fit_file(**options))


@_app.command("explore")
def _explore(
    scenario: Annotated[
        str | None, typer.Argument(metavar="SCENARIO", help="Of two species, without space.")
    ] = None,
    overrides: _Overrides = None,
    at_time: _AtTime = None,
    port: Annotated[int, _option("N", "On 127.0.0.1; 0 takes any that is free.")] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Print the address only.")
    ] = False,
) -> None:
    """Open the phase plane of two species in a browser."""
    _start_jax()
    from ._explore import explore_scenario

    settings = overrides or []
    if scenario is None:
        # The example runs until it has settled to the last digit. A shorter run shows more.
        settings = ["run.time=40", *settings]
    explore_scenario(
        scenario or "coexistence", settings, port, browser=not no_browser, at_time=at_time
    )


@_app.command("benchmark")
def _benchmark(
    scale: Annotated[float, _option("X", "Multiplies the number of runs of each job.")] = 1.0,
    tuned_for: Annotated[
        str | None, _option("DEVICE", "cpu, gpu or tpu: run the programs that are written for it.")
    ] = None,
    as_json: _Json = False,
) -> None:
    """Time this machine's device, and check its answers."""
    if not 0 < scale <= 1000:
        raise InputError(f"--scale must be above 0 and at most 1000, but is {scale:g}.")
    _start_jax(tuned_for)
    from ._benchmark import benchmark

    raise typer.Exit(0 if benchmark(scale, as_json=as_json) else 1)


@_app.command("examples")
def _examples(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The one to print.")] = None,
) -> None:
    """List the built-in scenarios, or print one to edit."""
    if name is not None:
        is_table = name == EXAMPLE_COUNTS
        print(example_counts().read_text("utf-8") if is_table else example_text(name), end="")
        return
    # The first line of each scenario is a comment, "# title".
    titles = {each: example_text(each).splitlines()[0][2:] for each in example_names()}
    titles[EXAMPLE_COUNTS] = "A table of synthetic counts, for `lvjax fit`."
    width = max(map(len, titles))
    for each, title in titles.items():
        print(f"{each:{width}}  {title}")


def _start_jax(tuned_for: str | None = None) -> None:
    """Load JAX and call `setup`, as every subcommand that computes does first."""
    # Importing and tracing make many objects and little garbage. Collecting costs a second.
    gc.set_threshold(500_000)
    from .._setup import setup

    setup(tuned_for=tuned_for)


def _message_with_notes(error: BaseException) -> str:
    """Return an exception's message, followed by what `add_note` has added to it."""
    return " ".join([str(error), *getattr(error, "__notes__", ())]).strip()


def _print_diagnostic(kind: str, message: object) -> None:
    """Print "kind: message" to stderr, with its control characters made harmless.

    It takes one line, unless it quotes a formula with a caret under the mistake.
    """
    lines = re.split(r"\n(?=  .*\n +\^| +\^)", str(message))
    print(f"{kind}:", "\n".join(map(printable, lines)), file=sys.stderr)


def _expand_metadata(arguments: list[str]) -> list[str]:
    """Rewrite `--metadata a b` as `--metadata a --metadata b`, which is what Typer can parse.

    That is done only if the data come straight after the subcommand. Otherwise `b` may be the data.
    """
    expanded: list[str] = []
    for word in arguments:
        follows_metadata = expanded[-2:-1] == ["--metadata"] and not arguments[1].startswith("-")
        if follows_metadata and not word.startswith("-"):
            expanded.append("--metadata")
        expanded.append(word)
    return expanded


def main(arguments: list[str] | None = None) -> None:
    """Run the command, with these arguments or else those of the process.

    It exits with 0 when done, 1 if a run, search or fit failed, and 2 on bad input. An interrupted
    run or fit exits with 130. Each distinct warning is printed once.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    printed: set[str] = set()

    def show_warning(message: object, *_: object, **__: object) -> None:
        if str(message) not in printed:
            printed.add(str(message))
            _print_diagnostic("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        warnings.simplefilter("always", RuntimeWarning)
        try:
            _app(
                _expand_metadata(sys.argv[1:] if arguments is None else arguments),
                prog_name="lvjax",
            )
        except InputError as error:
            _print_diagnostic("error", _message_with_notes(error))
            sys.exit(2)
