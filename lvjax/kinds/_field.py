"""Densities in space, or along the niche axis as a continuum: the runs of `spread`."""

import dataclasses
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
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
    NICHE_KERNEL,
    field_model_in,
    field_model_settings,
    idle_in_kernels,
    kernel_uses,
    niche_refusal,
)
from ._disturbances import disturbance_keys, disturbances_in
from ._drawn import drawn_model_in
from ._field_figure import one_field, one_plane
from ._field_start import densities_in, profile_in, profile_settings
from ._habitat import HabitatAnalysis
from ._kind import Kind, Variables, described, replaced
from ._members import MOST_ROWS, Moments, combinations, finite, mean_over_runs
from ._settings import (
    IN_TIME,
    Schema,
    Setting,
    Settings,
    keys,
    resolve,
    run_options,
    short_key,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

_MOST_FRAMES = 500
# By dimension: how many snapshots a lone run keeps unasked, and how many numbers they may hold.
_SNAPSHOTS = {1: (201, 20_000_000), 2: (51, 8_000_000)}
_RUN = IN_TIME | keys("early_stop")


_DENSITY = Setting(
    replaces=("abundance", "mean", "amplitude", "period", "radius"), read=densities_in
)
_IN_SPACE = {
    "space": keys("length spacing boundary")
    | keys("kernel", whole=True)
    | keys("exponent")
    | keys("range supply", axes=1, default=0)
    | {"diffusion": Setting(1, 1)},
    "initial": keys("mean", axes=1, replaces=("abundance", "density"))
    | keys("abundance", axes=1, replaces=("mean", "density"))
    | keys("period radius", axes=1)
    | keys("amplitude noise", axes=1, default=0)
    | {"density": _DENSITY},
    "run": _RUN,
    "disturbance": disturbance_keys(1),
}
_ON_THE_NICHE = {
    "parameters": NICHE_KERNEL | keys("strength supply diffusion cells growth boundary"),
    "initial": keys("mean amplitude period noise radius") | {"density": _DENSITY},
    "run": _RUN,
    "disturbance": disturbance_keys(0),
}


class SpatialField(Kind):
    schemas: ClassVar = {name: each.schema(**_IN_SPACE) for name, each in MODELS.items()} | {
        "niche-field": Schema(_ON_THE_NICHE)
    }
    marker, noun = "space", "fields"
    takes, verb, rebuilt = FieldModel, staticmethod(spread), ("kernel", "initial")
    optional = ("front_speed",)

    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        model = self.model_in(schema, settings)
        options = run_options(settings, None if schema.named else 1000)
        if history and alone:
            field = model.model if isinstance(model, Random) else model
            size = len(field.species) * field._grid.cells
            most, numbers = _SNAPSHOTS[field._grid.dimensions]
            options.setdefault("snapshots", min(most, numbers // size))
        options["disturbances"] = disturbances_in(schema, settings)
        return field_job(model, profile_in(schema, settings), **options)

    def model_in(self, schema: Schema, settings: Settings) -> FieldModel | Random:
        return drawn_model_in(schema, settings, field_model_in)

    def start_in(self, schema: Schema, settings: Settings) -> Any:
        levels = [
            k[:2] for k in settings if k[:2] in (("initial", "abundance"), ("initial", "mean"))
        ]
        return resolve(schema, settings, levels[0]) if levels and schema.named else None

    def refusal(self, schema: Schema, key: Key) -> str | None:
        if key in (("run", "noise"), ("run", "extinction_threshold")):
            return f"A field takes no {short_key(key)}: that is for models without space."
        return None if schema.named else niche_refusal(key)

    def target(self, key: Key, cases: Callable[[Key], list[Any]]) -> Key | None:
        if not all(kernel_uses(key, cases)):
            return None
        return key if key[0] == "space" else super().target(key, cases)

    def remarks(
        self, keys: Sequence[Key], cases: Callable[[Key], list[Any]], jobs: Sequence[Any]
    ) -> Iterator[str]:
        yield from idle_in_kernels(keys, cases)
        flat = [job for job in jobs if job.start.flat]
        striped = [job for job in jobs if job.start.is_flat_along_y(job.model._grid)]
        if any(is_uniform(job.model) for job in flat[:1]):
            yield (
                "The start is the same everywhere, so no pattern can form. "
                "To disturb it, give initial.noise = 0.01."
            )
        elif any(is_uniform(job.model) for job in striped[:1]):
            yield (
                "The start varies along x alone, so the plane stays in stripes, as a line would. "
                "To disturb it, give initial.noise = 0.01."
            )

    def job(self, model: Any, **arguments: Any) -> Job:
        if "kernel" in arguments:
            model = with_kernel(model, arguments.pop("kernel"))
        return field_job(model, **arguments)

    def with_part(self, whole: Any, key: Key, value: Any) -> Profile:
        if key[0] != "initial":
            return super().with_part(whole, key, value)
        return replaced(whole if isinstance(whole, Profile) else Profile(whole), key[0], key, value)

    def describe(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        def home(key: Key) -> Key:
            if key == ("kernel",) and isinstance(model, Spatial):
                return ("space", "kernel")
            if key[0] in ("initial", "space"):
                return key if key[1:] else ("initial", "mean")
            return ("run" if key[0] in _RUN else "parameters", *key)

        settings, over = field_model_settings(model, over)
        model = model.model if isinstance(model, Random) else model
        # A scenario would choose the snapshots for itself.
        settings |= {("run", "snapshots"): 0} | profile_settings(model, initial)
        options = {name: value for name, value in options.items() if type(value) is not Splitting}
        return settings | described(model, options, over, home)

    def head(self, result: Field) -> dict[str, Any]:
        return {"species": list(result.species)}

    def states(self, result: Field, cases: Cases) -> Iterator[dict[str, Any]]:
        for place in np.ndindex(result.status.ok.shape):
            field = jax.tree.map(operator.itemgetter(place), result)
            yield {
                "abundance": field.mean.tolist(),
                "survives": field.survives.tolist(),
                "peaks": field.peaks.tolist(),
                "pattern": field.pattern,
                "period": finite(field.period),
                "wavelength": finite(measures.wavelength(field)),
                "overlap": finite(measures.overlap(field)),
            } | {
                name: values.tolist() if values.dtype == object else finite(values)
                for name, values in _further_measures(field).items()
            }

    def times(self, result: Field) -> np.ndarray | None:
        return result.time if result.time.shape[-1] else None

    def columns(self, result: Field, at: Moments) -> dict[str, np.ndarray]:
        places = result.position.reshape(result._grid.dimensions, 1, 1, -1)
        density = at.of(result.density, result.final)
        pattern = np.ma.masked_array(
            np.array(PATTERNS, object)[result._pattern[at.member]], ~result.status.ok[at.member]
        )
        return {
            "run": at.run[:, None, None],
            "time": at.time[:, None, None],
            "species": np.array(result.species, object)[None, :, None],
            **dict(zip(_axis_names(result), places, strict=True)),
            "density": density.reshape(*density.shape[:2], -1),
            "pattern": pattern[:, None, None],
        }

    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Field) -> None:
        each, ok, names = (*members, "species"), result.status.ok, list(result.species)
        data.coords.update({"species": names, "other_species": names})
        data.coords.update(dict(zip(axes := _axis_names(result), result._grid.axes, strict=True)))
        data["final"] = (*each, *axes), result.final
        data["mean_density"] = each, result.mean
        data["survives"] = each, result.survives
        data["peaks"] = each, np.where(ok[..., None], result.peaks, np.nan)
        data["wavelength"] = each, measures.wavelength(result)
        data["overlap"] = (*each, "other_species"), measures.overlap(result)
        data["pattern"] = members, np.where(ok, result.pattern, "").astype(object)
        for name, values in _further_measures(result).items():
            data[name] = each, values
        data["period"] = members, result.period
        data["stop_time"] = members, result.stop_time

    def snapshots(self, result: Field, slab: Slab) -> Variables:
        return {"density": (("species", *_axis_names(result)), result.density[slab])}

    def summary(self, result: Field, cases: Cases) -> Iterator[str]:
        ok, pattern, species = result.status.ok, result.pattern, np.array(result.species)
        if ok.size == 1:
            field = result[(0,) * ok.ndim]
            cycle = "" if np.isnan(field.period) else f", with period {field.period:.4g}"
            living = field.survives[~field._is_signed]
            remain = f" {living.sum()} of {len(living)} remain:" * bool(len(living))
            yield f"Pattern: {field.pattern}{cycle}.{remain}"
            columns = {"species": species, "mean density": field.mean, "peaks": field.peaks}
            further = {"wavelength": measures.wavelength(field)} | _further_measures(field)
            for name, values in further.items():
                columns[name.replace("_", " ")] = [v if v == v else "-" for v in values]
            columns[""] = np.where(field.survives, "", "lost")
            yield from aligned_table(list(columns), list(zip(*columns.values(), strict=True)), 60)
            if len(species) == 2 == living.sum():
                overlap = measures.overlap(field)[0, 1]
                yield f"Their overlap is {overlap:.3g}, on a scale from 0 to 1."
        else:
            remain = result.survives[ok] & ~result._is_signed
            who = [comma_list(species[living]) or "none" for living in remain]
            outcomes = Counter(zip(who, pattern[ok], strict=True)).most_common()
            rows = [(runs, *outcome) for outcome, runs in outcomes]
            yield from aligned_table(["runs", "who remains", "pattern"], rows, 12)
            if ok[..., 0].size <= MOST_ROWS and len(species) <= 12:
                yield "Mean density:"
                mean = result.mean
                rows = [
                    [*at, *mean[runs].mean(axis=0), comma_list(np.unique(pattern[runs]))]
                    for at, runs in combinations(cases, ok)
                ]
                yield from aligned_table([*cases, *species, "pattern"], rows)
        if (pattern[ok] == "unsettled").any():
            yield (
                "An unsettled field was still changing at the end. A longer run.time may settle it."
            )

    def draw(self, figure: "Figure", result: Field, shown: Cases, model: Any) -> str | None:
        from .. import plots

        ok, species = result.status.ok, result.species
        if not shown:
            ending = (one_plane if result._grid.dimensions == 2 else one_field)(figure, result[0])
            return "; ".join(filter(None, ["run 0" * (ok.size > 1), ending])) or None
        means = mean_over_runs(np.moveaxis(result.mean, -1, 0), ok)
        if len(shown) == 1:
            peaks = mean_over_runs(np.moveaxis(result.peaks, -1, 0) + 0.0, ok)
            panels = plots.add_panels(figure, 3)
            plots.draw_curves(panels[0], shown, means, "mean density", species)
            plots.draw_curves(panels[1], shown, peaks, "peaks", species)
            places = plots.set_swept_axis(panels[2], "x", *next(iter(shown.items())))
            panels[2].plot(
                places, np.where(ok, result._pattern, np.nan), "o", color=plots.COLOURS[0], ms=4
            )
            panels[2].set(yticks=range(len(PATTERNS)), yticklabels=PATTERNS, ylim=(-0.4, 4.4))
            return None
        outcomes, *panels = plots.add_panels(figure, 1 + min(len(species), plots.MOST_MAPS - 1))
        figure.set_figwidth(1.15 * figure.get_figwidth())
        (first, x), (second, y) = shown.items()
        plots.outcome_map(result, x, y, labels=(first, second), ax=outcomes)
        outcomes.set_title("outcome" + " of the first run" * (ok.shape[-1] > 1))
        plots.draw_maps(panels, shown, means, "mean density", species)
        return None

    def moves(self, job: Any) -> bool:
        return len(job.snapshots) > 1

    def film(self, result: Field) -> Any:
        """In at most `_MOST_FRAMES` frames."""
        from matplotlib.figure import Figure

        from .. import plots

        field = result[(0,) * result.status.ok.ndim]
        shown = slice(None, None, -(-len(field.time) // _MOST_FRAMES))
        field = dataclasses.replace(field, time=field.time[shown], density=field.density[shown])
        grid, count = field._grid, len(field.species)
        size = plots.size_of_planes(grid, count) if grid.dimensions == 2 else (8, 3.6)
        figure = Figure(size, 90, layout="constrained")
        return plots.animation(field, ax=figure.add_subplot())

    def analysis(self, model: Any, start: Any, *, ring: bool, at_time: Any) -> Analysis:
        return (FieldAnalysis if is_uniform(model) else HabitatAnalysis)(
            model, start, ring, at_time
        )


def _axis_names(field: Field) -> tuple[str, ...]:
    return ("position",) if field._grid.dimensions == 1 else ("x", "y")


def _further_measures(field: Field) -> dict[str, np.ndarray]:
    """Those for a plane, and for a run whose snapshots show a front."""
    found = {"morphology": measures.morphology(field)} if field._grid.dimensions == 2 else {}
    if field.time.shape[-1] >= 3 and np.isfinite(speed := measures.front_speed(field)).any():
        found["front_speed"] = speed
    return found
