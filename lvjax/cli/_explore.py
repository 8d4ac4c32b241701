"""`lvjax explore`: check the scenario, then serve it."""

import sys
from collections.abc import Sequence

from .._errors import InputError
from ..explorer import explore
from ..models import Model
from ..scenarios import Scenario
from ..stability import changes_in_time, names_of_two_species


def explore_scenario(
    source: str, overrides: Sequence[str], port: int, *, browser: bool, at_time: float | None
) -> None:
    """Serve the explorer for a scenario until Ctrl-C. `overrides` are the values of `--set`."""
    scenario = Scenario(source, overrides)
    model, start = scenario.one_model()
    if not isinstance(model, Model):
        raise InputError(
            "The explorer shows two species without space or a niche axis. "
            "To see this scenario, use lvjax run with --plot."
        )
    changes = changes_in_time(model, names_of_two_species(model, "The explorer"))
    scenario.warn_of_what_analysis_leaves_out(held=changes and at_time is None)
    if sys.stderr.isatty():
        print("Compiling, for a few seconds.", file=sys.stderr)
    time = scenario.settings.get(("run", "time")) or None
    explore(model, start, time=time, at_time=at_time or 0.0, port=port, browser=browser, block=True)
