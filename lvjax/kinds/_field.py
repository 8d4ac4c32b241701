"""Densities in space, or along the niche axis as a continuum: the runs of `spread`."""

import dataclasses
import math
import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from .. import measures
from .._errors import comma_list
from .._keys import Key
from .._text import aligned_table
from ..ensembles import Cases, Slab
from ..fields import PATTERNS, Field, Profile, Splitting, field_job, spread
from ..models import FieldModel, Random, Spatial, with_kernel
from ..solving import Job
from ..stability import is_uniform
from ._analysis import Analysis, FieldAnalysis
from ._built_in import (
    MODELS,
    NICHE_KERNEL_KEYS,
    affects_kernels,
    field_model_settings,
    niche_refusal,
    read_field_model,
    unused_kernel_key_warnings,
)
from ._disturbances import disturbance_keys, read_disturbances
from ._field_figure import draw_line_overview, draw_plane_overview
from ._field_start import profile_settings, read_density_table, read_profile
from ._habitat import HabitatAnalysis
from ._kind import Kind, Variables, option_settings, with_replaced_part
from ._members import (
    MOST_COLUMNS,
    MOST_ROWS,
    ResultRows,
    finished_cases,
    finite_or_none,
    mean_over_runs,
)
from ._random import read_random_model
from ._settings import (
    STEPPED_RUN_KEYS,
    CasesOf,
    Schema,
    Setting,
    Settings,
    declare,
    resolve_numbers,
    run_options,
    short_key,
)

if TYPE_CHECKING:
    from matplotlib.animation import Animation
    from matplotlib.figure import Figure
    from xarray import Dataset

_MOST_FRAMES = 500
# For a line and for a plane: how many snapshots a lone run keeps by default, and how many numbers
# they may hold in all.
_SNAPSHOTS_ALONE = {1: (201, 20_000_000), 2: (51, 8_000_000)}
_RUN_KEYS = STEPPED_RUN_KEYS | declare("early_stop")


_DENSITY = Setting(
    replaces=("abundance", "mean", "amplitude", "period", "radius"), read=read_density_table
)
_SPATIAL_TABLES = {
    "space": declare("length spacing boundary")
    | declare("kernel", whole=True)
    | declare("exponent")
    | declare("range supply", axes=1, default=0)
    | declare("diffusion", axes=1, default=1),
    "initial": declare("mean", axes=1, replaces=("abundance", "density"))
    | declare("abundance", axes=1, replaces=("mean", "density"))
    | declare("period radius", axes=1)
    | declare("amplitude noise", axes=1, default=0)
    | {"density": _DENSITY},
    "run": _RUN_KEYS,
    "disturbance": disturbance_keys(1),
}
_NICHE_TABLES = {
    "parameters": NICHE_KERNEL_KEYS | declare("strength supply diffusion cells growth boundary"),
    "initial": declare("mean amplitude period noise radius") | {"density": _DENSITY},
    "run": _RUN_KEYS,
    "disturbance": disturbance_keys(0),
}


class SpatialField(Kind):
    """The kind of run of `spread`, whose result is a `Field`."""

    schemas: ClassVar = {name: each.schema(**_SPATIAL_TABLES) for name, each in MODELS.items()} | {
        "niche-field": Schema(_NICHE_TABLES)
    }
    marker = "space"
    noun = "fields"
    model_class = FieldModel
    verb = staticmethod(spread)
    rebuilt = ("kernel", "initial")
    optional = ("front_speed",)

    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        model = self.model_in(schema, settings)
        options = run_options(settings, time=None if schema.named else 1000)
        if history and alone:
            field = model.model if isinstance(model, Random) else model
            snapshot_size = len(field.species) * field._grid.cells
            most_snapshots, most_numbers = _SNAPSHOTS_ALONE[field._grid.dimensions]
            options.setdefault("snapshots", min(most_snapshots, most_numbers // snapshot_size))
        options["disturbances"] = read_disturbances(schema, settings)
        return field_job(model, read_profile(schema, settings), **options)

    def model_in(self, schema: Schema, settings: Settings) -> FieldModel | Random:
        return read_random_model(schema, settings, read_field_model)

    def start_in(self, schema: Schema, settings: Settings) -> np.ndarray | None:
        levels = ("initial", "abundance"), ("initial", "mean")
        given = [key[:2] for key in settings if key[:2] in levels]
        return resolve_numbers(schema, settings, given[0]) if given and schema.named else None

    def refusal(self, schema: Schema, key: Key) -> str | None:
        if key in (("run", "noise"), ("run", "extinction_threshold")):
            return f"A field takes no {short_key(key)}: that is for models without space."
        return None if schema.named else niche_refusal(key)

    def job_key(self, key: Key, cases_of: CasesOf) -> Key | None:
        if not all(affects_kernels(key, cases_of)):
            return None
        return key if key[0] == "space" else super().job_key(key, cases_of)

    def remarks(self, keys: Sequence[Key], cases_of: CasesOf, jobs: Sequence[Any]) -> Iterator[str]:
        yield from unused_kernel_key_warnings(keys, cases_of)
        flat = [job for job in jobs if job.start.flat]
        striped = [job for job in jobs if job.start.is_flat_along_y(job.model._grid)]
        if flat and is_uniform(flat[0].model):
            yield (
                "The start is the same everywhere, so no pattern can form. "
                "To disturb it, give initial.noise = 0.01."
            )
        elif striped and is_uniform(striped[0].model):
            yield (
                "The start varies along x alone, so the plane stays in stripes, as a line would. "
                "To disturb it, give initial.noise = 0.01."
            )

    def job(self, model: Any, **arguments: Any) -> Job:
        if "kernel" in arguments:
            model = with_kernel(model, arguments.pop("kernel"))
        return field_job(model, **arguments)

    def with_part(self, whole: Any, key: Key, value: object) -> object:
        if key[0] != "initial":
            return super().with_part(whole, key, value)
        profile = whole if isinstance(whole, Profile) else Profile(whole)
        return with_replaced_part(profile, key[0], key, value)

    def scenario_settings(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        def scenario_key(key: Key) -> Key:
            if key == ("kernel",) and isinstance(model, Spatial):
                return ("space", "kernel")
            if key[0] in ("initial", "space"):
                return key if key[1:] else ("initial", "mean")
            return ("run" if key[0] in _RUN_KEYS else "parameters", *key)

        settings, over = field_model_settings(model, over)
        model = model.model if isinstance(model, Random) else model
        # A scenario would choose the snapshots for itself.
        settings |= {("run", "snapshots"): 0} | profile_settings(model, initial)
        # `Splitting` is the default solver, and has no name in a scenario.
        options = {name: value for name, value in options.items() if type(value) is not Splitting}
        return settings | option_settings(model, options, over, scenario_key)

    def json_header(self, result: Field) -> dict[str, Any]:
        return {"species": list(result.species)}

    def states(self, result: Field, cases: Cases) -> Iterator[dict[str, Any]]:
        for member in np.ndindex(result.status.ok.shape):
            field = jax.tree.map(operator.itemgetter(member), result)
            state = {
                "abundance": field.mean.tolist(),
                "survives": field.survives.tolist(),
                "peaks": field.peaks.tolist(),
                "pattern": field.pattern,
                "period": finite_or_none(field.period),
                "wavelength": finite_or_none(measures.wavelength(field)),
                "overlap": finite_or_none(measures.overlap(field)),
            }
            for name, values in _optional_measures(field).items():
                state[name] = values.tolist() if values.dtype == object else finite_or_none(values)
            yield state

    def times(self, result: Field) -> np.ndarray | None:
        return result.time if result.time.shape[-1] else None

    def columns(self, result: Field, at: ResultRows) -> dict[str, np.ndarray]:
        """Return a row for each state, species and cell: those are the axes of each array."""
        coordinates = result.position.reshape(result._grid.dimensions, 1, 1, -1)
        density = at.gather(result.density, result.final)
        pattern = np.ma.masked_array(
            np.array(PATTERNS, object)[result._pattern[at.member]], ~result.status.ok[at.member]
        )
        return {
            "run": at.run[:, None, None],
            "time": at.time[:, None, None],
            "species": np.array(result.species, object)[None, :, None],
            **dict(zip(_axis_names(result), coordinates, strict=True)),
            "density": density.reshape(*density.shape[:2], -1),
            "pattern": pattern[:, None, None],
        }

    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Field) -> None:
        by_species = (*members, "species")
        ok = result.status.ok
        names = list(result.species)
        axes = _axis_names(result)
        data.coords.update({"species": names, "other_species": names})
        data.coords.update(dict(zip(axes, result._grid.axes, strict=True)))
        data["final"] = (*by_species, *axes), result.final
        data["mean_density"] = by_species, result.mean
        data["survives"] = by_species, result.survives
        data["peaks"] = by_species, np.where(ok[..., None], result.peaks, np.nan)
        data["wavelength"] = by_species, measures.wavelength(result)
        data["overlap"] = (*by_species, "other_species"), measures.overlap(result)
        data["pattern"] = members, np.where(ok, result.pattern, "").astype(object)
        for name, values in _optional_measures(result).items():
            data[name] = by_species, values
        data["period"] = members, result.period
        data["stop_time"] = members, result.stop_time

    def snapshots(self, result: Field, slab: Slab) -> Variables:
        return {"density": (("species", *_axis_names(result)), result.density[slab])}

    def summary(self, result: Field, cases: Cases) -> Iterator[str]:
        ok = result.status.ok
        if ok.size == 1:
            yield from _describe_one_field(result[(0,) * ok.ndim])
        else:
            yield from _describe_sweep(result, cases)
        if (result.pattern[ok] == "unsettled").any():
            yield (
                "An unsettled field was still changing at the end. A longer run.time may settle it."
            )

    def draw(self, figure: "Figure", result: Field, shown: Cases, model: object) -> str | None:
        """Draw the first run if nothing is swept, and otherwise the outcome against the KEYs."""
        from .. import plots

        ok, species = result.status.ok, result.species
        if not shown:
            notes = ["run 0"] if ok.size > 1 else []
            if result._grid.dimensions == 2:
                notes.append(draw_plane_overview(figure, result[0]))
            else:
                draw_line_overview(figure, result[0])
            return "; ".join(notes) or None

        means = mean_over_runs(np.moveaxis(result.mean, -1, 0), ok)
        if len(shown) == 1:
            peaks = mean_over_runs(np.moveaxis(result.peaks, -1, 0) + 0.0, ok)
            mean_ax, peak_ax, pattern_ax = plots.add_panels(figure, 3)
            plots.draw_curves(mean_ax, shown, means, "mean density", species)
            plots.draw_curves(peak_ax, shown, peaks, "peaks", species)
            ((key, values),) = shown.items()
            positions = plots.set_swept_axis(pattern_ax, "x", key, values)
            codes = np.where(ok, result._pattern, np.nan)
            pattern_ax.plot(positions, codes, "o", color=plots.COLOURS[0], ms=4)
            pattern_ax.set(yticks=range(len(PATTERNS)), yticklabels=PATTERNS, ylim=(-0.4, 4.4))
            return None

        outcome_ax, *panels = plots.add_panels(figure, 1 + min(len(species), plots.MOST_MAPS - 1))
        figure.set_figwidth(1.15 * figure.get_figwidth())
        (x_key, x), (y_key, y) = shown.items()
        plots.outcome_map(result, x, y, labels=(x_key, y_key), ax=outcome_ax)
        outcome_ax.set_title("outcome of the first run" if ok.shape[-1] > 1 else "outcome")
        plots.draw_maps(panels, shown, means, "mean density", species)
        return None

    def can_animate(self, job: Any) -> bool:
        return len(job.snapshots) > 1

    def animation(self, result: Field) -> "Animation":
        """Animate the only member, skipping snapshots so as to stay within `_MOST_FRAMES`."""
        from matplotlib.figure import Figure

        from .. import plots

        field = result[(0,) * result.status.ok.ndim]
        shown = slice(None, None, math.ceil(len(field.time) / _MOST_FRAMES))
        field = dataclasses.replace(field, time=field.time[shown], density=field.density[shown])
        grid, count = field._grid, len(field.species)
        size = plots.size_of_planes(grid, count) if grid.dimensions == 2 else (8, 3.6)
        figure = Figure(size, 90, layout="constrained")
        return plots.animation(field, ax=figure.add_subplot())

    def analysis(
        self, model: FieldModel, start: np.ndarray | None, *, ring: bool, at_time: float | None
    ) -> Analysis:
        analysis_class = FieldAnalysis if is_uniform(model) else HabitatAnalysis
        return analysis_class(model, start, ring, at_time)


def _axis_names(field: Field) -> tuple[str, ...]:
    """Return what files call the axes of space."""
    return ("position",) if field._grid.dimensions == 1 else ("x", "y")


def _optional_measures(field: Field) -> dict[str, np.ndarray]:
    """Return the morphology of a plane, and the front's speed if the snapshots show a front."""
    values = {"morphology": measures.morphology(field)} if field._grid.dimensions == 2 else {}
    if field.time.shape[-1] >= 3:
        speed = measures.front_speed(field)
        if np.isfinite(speed).any():
            values["front_speed"] = speed
    return values


def _describe_one_field(field: Field) -> Iterator[str]:
    """Yield a line on the pattern of one run, and a table of measures by species."""
    # A signed variable is no population, so it neither remains nor is lost.
    survives = field.survives[~field._is_signed]
    cycle = "" if np.isnan(field.period) else f", with period {field.period:.4g}"
    remain = f" {survives.sum()} of {len(survives)} remain:" if len(survives) else ""
    yield f"Pattern: {field.pattern}{cycle}.{remain}"

    columns = {"species": np.array(field.species), "mean density": field.mean, "peaks": field.peaks}
    further = {"wavelength": measures.wavelength(field)} | _optional_measures(field)
    for name, values in further.items():
        # Only NaN differs from itself. `isnan` would refuse the words of a morphology.
        columns[name.replace("_", " ")] = [value if value == value else "-" for value in values]
    columns[""] = np.where(field.survives, "", "lost")
    yield from aligned_table(list(columns), list(zip(*columns.values(), strict=True)), 60)
    if len(field.species) == 2 and survives.sum() == 2:
        yield f"Their overlap is {measures.overlap(field)[0, 1]:.3g}, on a scale from 0 to 1."


def _describe_sweep(result: Field, cases: Cases) -> Iterator[str]:
    """Yield a table of how often each outcome occurs; and if it is small, one of mean densities."""
    ok, pattern = result.status.ok, result.pattern
    species = np.array(result.species)
    remains = result.survives[ok] & ~result._is_signed
    survivors = [comma_list(species[mask]) or "none" for mask in remains]
    outcomes = Counter(zip(survivors, pattern[ok], strict=True)).most_common()
    rows = [(count, *outcome) for outcome, count in outcomes]
    yield from aligned_table(["runs", "who remains", "pattern"], rows, 12)
    if ok[..., 0].size <= MOST_ROWS and len(species) <= MOST_COLUMNS:
        yield "Mean density:"
        mean = result.mean
        rows = [
            [*values, *mean[runs].mean(axis=0), comma_list(np.unique(pattern[runs]))]
            for values, runs in finished_cases(cases, ok)
        ]
        yield from aligned_table([*cases, *species, "pattern"], rows)
