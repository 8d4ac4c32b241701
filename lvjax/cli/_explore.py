"""`lvjax explore`: check the scenario, then serve it."""

import sys
from collections.abc import Sequence

from .._errors import InputError
from ..explorer._explore import explore
from ..models._base import Model
from ..scenarios._scenario import Scenario
from ..stability._regime import two_species


def explore_scenario(source: str, overrides: Sequence[str], port: int, *, browser: bool) -> None:
    scenario = Scenario(source, overrides)
    if scenario.kind.assembles or scenario.kind.field:
        raise InputError(
            "The explorer shows two species without space or a niche axis. "
            "To see this scenario, use lvjax run with --plot."
        )
    model, start = scenario.fixed_species()
    assert isinstance(model, Model)
    two_species(model, "The explorer")
    scenario.warn_of_what_analysis_leaves_out()
    if sys.stderr.isatty():
        print("Compiling, for a few seconds.", file=sys.stderr)
    time = scenario.settings.get(("run", "time")) or None
    explore(model, start, time=time, port=port, browser=browser, block=True)
