"""A fixed set of well-mixed species: the runs of `simulate`."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._errors import InputError, comma_list
from .._keys import Key
from .._text import aligned_table
from ..ensembles import Cases, Slab
from ..models import Model, Random
from ..solving import Job
from ..trajectories import Trajectory, simulate, trajectory_job
from ._analysis import Analysis
from ._built_in import MODELS, abundance_list, model_in, model_settings
from ._disturbances import disturbance_keys, disturbances_in
from ._drawn import drawn_model_in
from ._fates import LOST, LOW, fates_of
from ._kind import Kind, Variables, described
from ._members import MOST_ROWS, Moments, combinations, mean_over_runs
from ._settings import (
    IN_TIME,
    Schema,
    Settings,
    keys,
    resolve,
    run_options,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

# Of more species than this, an ensemble tells how many remain, and not which.
_MANY = 24
# Enough to tell who is still falling, and as many as one pass of a run reads.
_FEW_SNAPSHOTS, _SNAPSHOTS_ALONE = 7, 201
_RUN = IN_TIME | keys("noise extinction_threshold", axes=1, default=0)
_TABLES = {
    "initial": keys("abundance", axes=1),
    "run": _RUN,
    "disturbance": disturbance_keys(1),
}


class WellMixed(Kind):
    schemas: ClassVar = {name: each.schema(**_TABLES) for name, each in MODELS.items()}
    takes, verb = Model | Random, staticmethod(simulate)

    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        model, options = self.model_in(schema, settings), run_options(settings)
        # A noisy run steps from snapshot to snapshot, so it must keep them.
        if not history and not any(key[:2] == ("run", "noise") for key in settings):
            options.setdefault("snapshots", _SNAPSHOTS_ALONE if alone else _FEW_SNAPSHOTS)
        for name in ("noise", "extinction_threshold"):
            options[name] = resolve(schema, settings, ("run", name))
        disturbances = disturbances_in(schema, settings)
        initial = resolve(schema, settings, ("initial", "abundance"))
        return trajectory_job(model, initial, disturbances=disturbances, **options)

    def model_in(self, schema: Schema, settings: Settings) -> Model | Random:
        return drawn_model_in(schema, settings, model_in)

    def start_in(self, schema: Schema, settings: Settings) -> Any:
        given = any(key[:2] == ("initial", "abundance") for key in settings)
        return resolve(schema, settings, ("initial", "abundance")) if given else None

    def target(self, key: Key, cases: Callable[[Key], list[Any]]) -> Key | None:
        if key[:2] == ("initial", "abundance"):
            return ("initial", *key[2:])
        return super().target(key, cases)

    def job(self, model: Any, **arguments: Any) -> Job:
        return trajectory_job(model, **arguments)

    def describe(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        def home(key: Key) -> Key:
            if key[0] == "initial":
                return ("initial", "abundance", *key[1:])
            return ("run" if key[0] in _RUN else "parameters", *key)

        settings = model_settings(model)
        model = model.model if isinstance(model, Random) else model
        if initial is not None:
            settings["initial", "abundance"] = abundance_list(model, initial)
        return settings | described(model, options, over, home)

    def head(self, result: Trajectory) -> dict[str, Any]:
        return {"species": list(result.species)}

    def states(self, result: Trajectory, cases: Cases) -> Iterator[dict[str, Any]]:
        return ({"abundance": n} for n in result.final.reshape(-1, len(result.species)).tolist())

    def times(self, result: Trajectory) -> np.ndarray:
        return result.time

    def columns(self, result: Trajectory, at: Moments) -> dict[str, np.ndarray]:
        linear_part = result._linear_part_in(-1)
        linear_part = (
            None if linear_part is None else at.of(result._linear_part_in(slice(-1)), linear_part)
        )
        return {
            "run": at.run[:, None],
            "time": at.time[:, None],
            "species": np.array([result.species], object),
            "abundance": result._from_logs(
                at.of(result.log_abundance, result.log_final), linear_part
            ),
        }

    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Trajectory) -> None:
        data.coords["species"] = list(result.species)
        data["final"] = (*members, "species"), result.final
        data["extinction_time"] = (*members, "species"), result.extinction_time

    def snapshots(self, result: Trajectory, slab: Slab) -> Variables:
        logs, linear_part = result.log_abundance[slab], result._linear_part_in(slice(-1))
        return {
            "abundance": (
                ("species",),
                result._from_logs(logs, None if linear_part is None else linear_part[slab]),
            ),
            "log_abundance": (("species",), np.where(np.isfinite(logs), logs, np.nan)),
        }

    def summary(self, result: Trajectory, cases: Cases) -> Iterator[str]:
        ok, final, species = result.status.ok, result.final, result.species
        lost, low = fates_of(result)
        living = ~np.array(result._signed or [False] * len(species))
        remains = ~lost & living
        if ok.size == 1:
            yield (
                f"{remains.sum()} of {living.sum()} species remain:"
                if living.any()
                else "At the end:"
            )
            fates = np.where(lost, "lost", np.where(low, "low", "")).ravel()
            rows = list(zip(species, final.ravel().tolist(), fates, strict=True))
            yield from aligned_table(
                ["species", "abundance", ""], sorted(rows, key=lambda r: r[2] == "lost"), 60
            )
        elif len(species) > _MANY:
            yield "The share of the species that remain:"
            shares = [
                (at, remains[runs][:, living].mean(axis=1)) for at, runs in combinations(cases, ok)
            ]
            rows = [[*at, each.mean(), each.std(), len(each)] for at, each in shares]
            yield from aligned_table([*cases, "mean", "s.d.", "runs"], rows, MOST_ROWS)
        else:
            outcomes = Counter(map(bytes, remains[ok])).most_common()
            rows = [
                (runs, comma_list(np.array(species)[np.frombuffer(who, bool)]) or "none")
                for who, runs in outcomes
            ]
            yield from aligned_table(["runs", "who remains"], rows, 8)
            if ok[..., 0].size <= MOST_ROWS and len(species) <= 12:
                yield "Mean final abundance:" if ok.shape[-1] > 1 else "Final abundance:"
                means = [[*at, *final[runs].mean(axis=0)] for at, runs in combinations(cases, ok)]
                yield from aligned_table([*cases, *species], means)
        yield from LOST * bool((lost & (result.log_final > -np.inf))[ok].any())
        yield from LOW * bool(low[ok].any())

    def draw(self, figure: "Figure", result: Trajectory, shown: Cases, model: Any) -> None:
        from .. import plots

        if not shown:
            plots.time_series(
                result, model if len(result.species) <= 4 else None, ax=plots.add_panels(figure, 1)[0]
            )
            return
        if len(result.species) > _MANY:
            share = mean_over_runs(1 - fates_of(result).lost.mean(axis=-1), result.status.ok)
            plots.draw_swept(
                plots.add_panels(figure, 1)[0], shown, share, "share of the species that remain"
            )
            return
        final = mean_over_runs(np.moveaxis(result.final, -1, 0), result.status.ok)
        label = "mean final abundance" if result.status.ok.shape[-1] > 1 else "final abundance"
        if len(shown) == 1:
            plots.draw_curves(plots.add_panels(figure, 1)[0], shown, final, label, result.species)
            return
        if len(final) > plots.MOST_MAPS:
            label += f" (first {plots.MOST_MAPS} species)"
        panels = plots.add_panels(figure, min(len(final), plots.MOST_MAPS))
        plots.draw_maps(panels, shown, final, label, result.species)

    def analysis(self, model: Any, start: Any, *, ring: bool, at_time: Any) -> Analysis:
        if ring:
            raise InputError("--ring is for fields, but this scenario has no [space].")
        return Analysis(model, start, ring, at_time)
