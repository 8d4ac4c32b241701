"""A fixed set of well-mixed species: the runs of `simulate`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Bool

from .._errors import InputError, comma_list
from .._keys import Key
from .._text import aligned_table
from ..ensembles import Cases, Slab
from ..models import Model, Random
from ..solving import Job
from ..trajectories import Trajectory, simulate, trajectory_job
from ._analysis import Analysis
from ._built_in import MODELS, abundance_list, model_settings, read_model
from ._disturbances import disturbance_keys, read_disturbances
from ._fates import LOST_NOTE, LOW_NOTE, Fates, fates_of
from ._kind import Kind, Variables, option_settings
from ._members import MOST_COLUMNS, MOST_ROWS, ResultRows, finished_cases, mean_over_runs
from ._random import read_random_model
from ._settings import (
    STEPPED_RUN_KEYS,
    CasesOf,
    Schema,
    Settings,
    declare,
    resolve_numbers,
    run_options,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

# Of more species than this, an ensemble tells how many remain, and not which.
_MANY_SPECIES = 24
# With no file or figure to fill, a member of a sweep keeps just enough snapshots for `fates_of` to
# tell who is still falling. A lone run keeps as many as `simulate` does by default.
_FEW_SNAPSHOTS = 7
_SNAPSHOTS_ALONE = 201
_RUN_KEYS = STEPPED_RUN_KEYS | declare("noise extinction_threshold", axes=1, default=0)
_TABLES = {
    "initial": declare("abundance", axes=1),
    "run": _RUN_KEYS,
    "disturbance": disturbance_keys(1),
}


class WellMixed(Kind):
    """The kind of run of `simulate`, whose result is a `Trajectory`."""

    schemas: ClassVar = {name: each.schema(**_TABLES) for name, each in MODELS.items()}
    model_class = Model | Random
    verb = staticmethod(simulate)

    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        model = self.model_in(schema, settings)
        options = run_options(settings)
        # A noisy run steps from snapshot to snapshot, so it must keep them.
        if not history and not any(key[:2] == ("run", "noise") for key in settings):
            options.setdefault("snapshots", _SNAPSHOTS_ALONE if alone else _FEW_SNAPSHOTS)
        for name in ("noise", "extinction_threshold"):
            options[name] = resolve_numbers(schema, settings, ("run", name))
        disturbances = read_disturbances(schema, settings)
        initial = resolve_numbers(schema, settings, ("initial", "abundance"))
        return trajectory_job(model, initial, disturbances=disturbances, **options)

    def model_in(self, schema: Schema, settings: Settings) -> Model | Random:
        return read_random_model(schema, settings, read_model)

    def start_in(self, schema: Schema, settings: Settings) -> np.ndarray | None:
        given = any(key[:2] == ("initial", "abundance") for key in settings)
        return resolve_numbers(schema, settings, ("initial", "abundance")) if given else None

    def job_key(self, key: Key, cases_of: CasesOf) -> Key | None:
        if key[:2] == ("initial", "abundance"):
            return ("initial", *key[2:])
        return super().job_key(key, cases_of)

    def job(self, model: Model | Random, **arguments: Any) -> Job:
        return trajectory_job(model, **arguments)

    def scenario_settings(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        def scenario_key(key: Key) -> Key:
            if key[0] == "initial":
                return ("initial", "abundance", *key[1:])
            return ("run" if key[0] in _RUN_KEYS else "parameters", *key)

        settings = model_settings(model)
        model = model.model if isinstance(model, Random) else model
        if initial is not None:
            settings["initial", "abundance"] = abundance_list(model, initial)
        return settings | option_settings(model, options, over, scenario_key)

    def json_header(self, result: Trajectory) -> dict[str, Any]:
        return {"species": list(result.species)}

    def states(self, result: Trajectory, cases: Cases) -> Iterator[dict[str, Any]]:
        return ({"abundance": n} for n in result.final.reshape(-1, len(result.species)).tolist())

    def times(self, result: Trajectory) -> np.ndarray:
        return result.time

    def columns(self, result: Trajectory, at: ResultRows) -> dict[str, np.ndarray]:
        # A signed variable has no logarithm. Its values are in the linear part, with the end last.
        linear_part = None
        final_part = result._linear_part_in(-1)
        if final_part is not None:
            linear_part = at.gather(result._linear_part_in(slice(-1)), final_part)
        logs = at.gather(result.log_abundance, result.log_final)
        return {
            "run": at.run[:, None],
            "time": at.time[:, None],
            "species": np.array([result.species], object),
            "abundance": result._from_logs(logs, linear_part),
        }

    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Trajectory) -> None:
        data.coords["species"] = list(result.species)
        data["final"] = (*members, "species"), result.final
        data["extinction_time"] = (*members, "species"), result.extinction_time

    def snapshots(self, result: Trajectory, slab: Slab) -> Variables:
        logs = result.log_abundance[slab]
        linear_part = result._linear_part_in(slice(-1))
        abundance = result._from_logs(logs, None if linear_part is None else linear_part[slab])
        return {
            "abundance": (("species",), abundance),
            "log_abundance": (("species",), np.where(np.isfinite(logs), logs, np.nan)),
        }

    def summary(self, result: Trajectory, cases: Cases) -> Iterator[str]:
        ok = result.status.ok
        fates = fates_of(result)
        # A signed variable is no population, so it neither remains nor is lost.
        is_population = ~np.array(result._signed or [False] * len(result.species))
        remains = ~fates.lost & is_population
        if ok.size == 1:
            if is_population.any():
                yield f"{remains.sum()} of {is_population.sum()} species remain:"
            else:
                yield "At the end:"
            yield from _species_table(result, fates)
        elif len(result.species) > _MANY_SPECIES:
            yield "The share of the species that remain:"
            rows = []
            for values, runs in finished_cases(cases, ok):
                shares = remains[runs][:, is_population].mean(axis=1)
                rows.append([*values, shares.mean(), shares.std(), len(shares)])
            yield from aligned_table([*cases, "mean", "s.d.", "runs"], rows, MOST_ROWS)
        else:
            yield from _outcome_tables(result, cases, remains)
        # A species that is exactly 0 needs no explaining.
        if (fates.lost & (result.log_final > -np.inf))[ok].any():
            yield from LOST_NOTE
        if fates.low[ok].any():
            yield from LOW_NOTE

    def draw(self, figure: "Figure", result: Trajectory, shown: Cases, model: Model | None) -> None:
        """Draw time series if nothing is swept, and otherwise the final state against the KEYs."""
        from .. import plots

        ok = result.status.ok
        if not shown:
            (ax,) = plots.add_panels(figure, 1)
            # The capacities of more species would clutter the figure.
            plots.time_series(result, model if len(result.species) <= 4 else None, ax=ax)
            return
        if len(result.species) > _MANY_SPECIES:
            share = mean_over_runs(1 - fates_of(result).lost.mean(axis=-1), ok)
            (ax,) = plots.add_panels(figure, 1)
            plots.draw_swept(ax, shown, share, "share of the species that remain")
            return
        final = mean_over_runs(np.moveaxis(result.final, -1, 0), ok)
        label = "mean final abundance" if ok.shape[-1] > 1 else "final abundance"
        if len(shown) == 1:
            (ax,) = plots.add_panels(figure, 1)
            plots.draw_curves(ax, shown, final, label, result.species)
            return
        if len(final) > plots.MOST_MAPS:
            label += f" (first {plots.MOST_MAPS} species)"
        panels = plots.add_panels(figure, min(len(final), plots.MOST_MAPS))
        plots.draw_maps(panels, shown, final, label, result.species)

    def analysis(
        self, model: Model, start: np.ndarray | None, *, ring: bool, at_time: float | None
    ) -> Analysis:
        if ring:
            raise InputError("--ring is for fields, but this scenario has no [space].")
        return Analysis(model, start, ring, at_time)


def _species_table(result: Trajectory, fates: Fates) -> Iterator[str]:
    """Yield a table of a lone run's final abundances, with the lost species last."""
    labels = np.select([fates.lost, fates.low], ["lost", "low"], "").ravel()
    rows = list(zip(result.species, result.final.ravel().tolist(), labels, strict=True))
    rows.sort(key=lambda row: row[2] == "lost")
    yield from aligned_table(["species", "abundance", ""], rows, 60)


def _outcome_tables(
    result: Trajectory, cases: Cases, remains: Bool[np.ndarray, "*batch species"]
) -> Iterator[str]:
    """Yield a table of how often each set of species remains; and if it is small, one of means."""
    ok, species = result.status.ok, result.species
    # As bytes, the rows can be counted.
    outcomes = Counter(map(bytes, remains[ok])).most_common()
    rows = [
        (count, comma_list(np.array(species)[np.frombuffer(mask, bool)]) or "none")
        for mask, count in outcomes
    ]
    yield from aligned_table(["runs", "who remains"], rows, 8)
    if ok[..., 0].size <= MOST_ROWS and len(species) <= MOST_COLUMNS:
        yield "Mean final abundance:" if ok.shape[-1] > 1 else "Final abundance:"
        final = result.final
        means = [[*values, *final[runs].mean(axis=0)] for values, runs in finished_cases(cases, ok)]
        yield from aligned_table([*cases, *species], means)
