"""Communities assembled along a niche axis: the runs of `assemble`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from .. import measures
from .._errors import InputError
from .._keys import Key
from .._text import aligned_table
from ..assembly import Arrivals, Assembly, AssemblyJob, Founders, Immigration, Residents, assemble
from ..ensembles import Cases, Slab
from ..models import Niche
from ..solving import Job
from ._analysis import Analysis
from ._built_in import (
    NICHE_KERNEL,
    axis_settings,
    idle_in_kernels,
    kernel_in,
    kernel_settings,
    kernel_uses,
    niche_refusal,
)
from ._kind import Kind, Variables, described, replaced
from ._members import MOST_ROWS, Moments, combinations, mean_over_runs
from ._settings import (
    RUN,
    NotBuiltIn,
    Schema,
    Setting,
    Settings,
    fields_of,
    from_table,
    keys,
    run_options,
    section,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


def _colonists(topic: str, needed: str, **options: Any) -> Setting:
    """A table of founders or of arrivals."""

    def read(source: Any, settings: Settings) -> Any:
        from ..tables import read_colonists

        return read_colonists(source, topic, needed)

    return Setting(whole=True, read=read, **options)


_TABLES = {
    "parameters": NICHE_KERNEL
    | keys("strength spread extinction_threshold dimensions growth boundary"),
    "initial": {"founders": _colonists("founders", "abundance")} | keys("founder_abundance"),
    "immigration": keys("rate", replaces=("arrivals",))
    | keys("size until mutation")
    | {"arrivals": _colonists("arrivals", "time", replaces=("rate",))},
    "run": RUN | keys("max_species"),
}


class NicheAssembly(Kind):
    schemas: ClassVar = {"niche": Schema(_TABLES)}
    takes, verb, rebuilt = (
        Niche,
        staticmethod(assemble),
        ("kernel", "dimensions", "growth", "boundary"),
    )
    no_initial = "A niche model starts from founders, not from initial abundances."
    rows_past_a_failure = False

    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        options, model = run_options(settings, 1e5), self.model_in(schema, settings)
        initial, immigration = section(settings, "initial"), section(settings, "immigration")
        for name, key, given, record in (
            ("initial", "founders", initial, Founders),
            ("immigration", "arrivals", immigration, Arrivals),
        ):
            if isinstance(given.get(key), dict):
                given[key] = from_table(record, given[key], f"{name}.{key}")
        return AssemblyJob(model, immigration=Immigration(**immigration), **initial, **options)

    def model_in(self, schema: Schema, settings: Settings) -> Niche:
        parameters = section(settings, "parameters")
        return Niche(kernel_in(parameters, "stretched"), **parameters)

    def refusal(self, schema: Schema, key: Key) -> str | None:
        return niche_refusal(key)

    def target(self, key: Key, cases: Callable[[Key], list[Any]]) -> Key | None:
        sizes = key in (("parameters", "dimensions"), ("parameters", "boundary"))
        rebuilt = sizes or not all(kernel_uses(key, cases))
        return None if rebuilt else super().target(key, cases)

    def remarks(
        self, keys: Sequence[Key], cases: Callable[[Key], list[Any]], jobs: Sequence[Any]
    ) -> Iterator[str]:
        return idle_in_kernels(keys, cases)

    def job(self, model: Any, **arguments: Any) -> Job:
        parts = {name: arguments.pop(name) for name in self.rebuilt if name in arguments}
        return AssemblyJob(Niche(**(vars(model) | parts)), **arguments)

    def with_part(self, whole: Any, key: Key, value: Any) -> Immigration:
        whole = whole if isinstance(whole, Immigration) else Immigration()
        return replaced(whole, "immigration", key, value)

    def describe(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        def home(key: Key) -> Key:
            tables = (name for name in ("run", "initial") if key[0] in _TABLES[name])
            return key if key[0] == "immigration" else (next(tables, "parameters"), *key)

        if type(model) is not Niche:
            raise NotBuiltIn(f"the model {type(model).__name__}")
        if options.get("max_arrivals") is not None or ("max_arrivals",) in over:
            raise NotBuiltIn("max_arrivals")
        kernel, over = kernel_settings(model.kernel, "parameters", over)
        axis, over = axis_settings(model.growth, model.boundary, over)
        rest = fields_of(model, "parameters", but=("kernel", "growth", "boundary"))
        settings = {("model",): "niche"} | kernel | rest | axis
        options = dict(options)
        if (immigration := options.pop("immigration", None)) is not None:
            settings |= fields_of(immigration, "immigration")
        return settings | described(model, options, over, home)

    def states(self, result: Assembly, cases: Cases) -> Iterator[dict[str, Any]]:
        alive, descent = result.alive, () if result.lineage is None else ("identity", "parent")
        for place in np.ndindex(alive.shape[:-1]):
            position = result.position[place][alive[place]]
            if "dimensions" in cases and position.ndim > 1:
                # Without the coordinates that only other members of the sweep have.
                count = int(cases["dimensions"][place[list(cases).index("dimensions")]])
                position = position[:, 0] if count == 1 else position[:, :count]
            abundance = result.abundance[place][alive[place]].tolist()
            yield {
                "richness": len(abundance),
                "position": position.tolist(),
                "abundance": abundance,
            } | {name: getattr(result, name)[place][alive[place]].tolist() for name in descent}

    def times(self, result: Assembly) -> np.ndarray | None:
        return None if result.snapshots is None else result.snapshots.time

    def columns(self, result: Assembly, at: Moments) -> dict[str, np.ndarray]:
        """A community with no species keeps a row, so that no mean leaves it out."""

        def slots(name: str) -> np.ndarray:
            return at.of(getattr(result.snapshots, name, None), getattr(result, name))

        failed = (at.snapshot < 0) & ~result.status.ok[at.member]
        identity = slots("identity")
        alive = (identity > 0) & ~failed[:, None]
        moment, slot = np.nonzero(np.column_stack([alive, ~alive.any(axis=1)]))
        living = slot < alive.shape[1]

        def cells(values: np.ndarray) -> np.ndarray:
            found = np.ma.masked_array(np.zeros(len(living), values.dtype), mask=True)
            found[living] = values[alive]
            return found

        places = {"position": slots("position")}
        if places["position"].ndim > 2:
            axes = enumerate(np.moveaxis(places["position"], -1, 0), 1)
            places = {f"position_{number}": axis for number, axis in axes}
        found = {"species": identity, "abundance": slots("abundance")}
        found |= {"own_strength": slots("strength"), **places}
        found |= {} if result.lineage is None else {"parent": slots("parent")}
        when = {"run": at.run[moment], "time": at.time[moment]}
        return when | {name: cells(values) for name, values in found.items()}

    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Assembly) -> None:
        born = result.lineage is not None
        for name, (further, values) in _residents("", result, result.status.ok, born).items():
            data[name] = (*members, *further), values
        if born:
            _add_lineage(data, members, result.lineage)

    def snapshots(self, result: Assembly, slab: Slab) -> Variables:
        shots = jax.tree.map(lambda leaf: leaf[slab], result.snapshots)
        ok, end = result.status.ok[slab[:-1]], result.status.time[slab[:-1]]
        valid = ok[..., None] | (shots.time < end[..., None])
        return _residents("snapshot_", shots, valid, result.lineage is not None)

    def summary(self, result: Assembly, cases: Cases) -> Iterator[str]:
        ok, richness = result.status.ok, result.richness
        if ok.size > 1:
            rows = []
            for at, runs in combinations(cases, ok):
                counts, mode = richness[runs], "-"
                if len(rows) < MOST_ROWS and counts.any():
                    structure = measures.structure_function(result[runs]).mean(axis=0)
                    peak = measures.structure_peak(structure)
                    mode = f"{peak.height:.4g} at mode {peak.mode}"
                spread = f"{counts.std(ddof=1):.2f}" if len(counts) > 1 else "-"
                extremes = f"{counts.min()} to {counts.max()}"
                rows.append([*at, f"{counts.mean():.2f}", spread, extremes, mode])
            yield from aligned_table(
                [*cases, "mean richness", "s.d.", "range", "peak of the mean S"], rows
            )
        if not cases or ok.size == 1:
            first = result[np.unravel_index(np.argmax(ok), ok.shape)]
            yield f"In run {np.argmax(ok)}, {first.richness} species survive:"
            places = [
                ", ".join(f"{x:.4f}" for x in np.ravel(p)) for p in first.position[first.alive]
            ]
            rows = list(zip(first.identity, places, first.abundance, strict=False))
            yield from aligned_table(["species", "position", "abundance"], rows, 40) if rows else ()

    def draw(self, figure: "Figure", result: Assembly, shown: Cases, model: Niche) -> None:
        from matplotlib.ticker import MaxNLocator

        from .. import plots

        ok = result.status.ok
        first = result[(0,) * ok.ndim]
        if model.dimensions == 1 and first.position.ndim > 1:
            # Other members of the sweep have more dimensions.
            first = eqx.tree_at(lambda run: run.position, first, first.position[:, 0])
        in_time = first.snapshots is not None or first.lineage is not None
        panels = plots.add_panels(figure, 2 + (ok.size > 1) + in_time)
        plots.community(first, model if first.position.ndim == 1 else None, ax=panels[0])
        where = "".join(f", {plots.case_title(key, values[0])}" for key, values in shown.items())
        outcome = f"{first.richness} species" if first.status.ok else "failed"
        panels[0].set_title(f"run 0{where}: {outcome}", fontsize="medium")
        if in_time:
            plots.history(first, ax=panels[-1]).set_title("run 0 through time", fontsize="medium")
        if not shown:
            plots.structure(result, ax=panels[1]).set_title("structure function", fontsize="medium")
            if ok.size > 1:
                panels[2].bar(
                    *np.unique(result.richness[ok], return_counts=True), color=plots.COLOURS[0]
                )
                panels[2].set(xlabel="richness", ylabel="runs")
                panels[2].set_title(f"{ok.sum()} runs", fontsize="medium")
                for axis in (panels[2].xaxis, panels[2].yaxis):
                    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            return
        plots.draw_swept(panels[1], shown, mean_over_runs(result.richness, ok), "mean richness")
        by_mode = mean_over_runs(np.moveaxis(measures.structure_function(result), -1, 0), ok)
        plots.draw_swept(panels[2], shown, by_mode.max(axis=0), "peak of the mean S")

    def analysis(self, model: Any, start: Any, *, ring: bool, at_time: Any) -> Analysis:
        raise InputError(
            "analyze needs a fixed set of species. For a niche model, use lvjax run, "
            "or analyze its continuum: niche-field."
        )


def _residents(prefix: str, residents: Residents, valid: np.ndarray, born: bool) -> Variables:
    slot, alive = (f"{prefix}slot",), residents.alive
    axis = ("axis",) * (residents.position.ndim > alive.ndim)
    placed = alive[..., None] if axis else alive
    found = {
        "richness": ((), np.where(valid, residents.richness, np.nan)),
        "position": (slot + axis, np.where(placed, residents.position, np.nan)),
        "abundance": (slot, residents.abundance),
        "own_strength": (slot, np.where(alive, residents.strength, np.nan)),
        "identity": (slot, residents.identity),
    } | ({"parent": (slot, residents.parent)} if born else {})
    return {prefix + name: variable for name, variable in found.items()}


def _add_lineage(data: "Dataset", members: tuple[str, ...], lineage: Any) -> None:
    along, born = (*members, "lineage"), lineage.identity > 0
    data.coords["lineage"] = np.arange(1, born.shape[-1] + 1)
    axis = ("axis",) * (lineage.position.ndim > born.ndim)
    placed = born[..., None] if axis else born
    data["lineage_time"] = along, np.where(born, lineage.time, np.nan)
    data["lineage_position"] = (*along, *axis), np.where(placed, lineage.position, np.nan)
    data["lineage_parent"] = along, lineage.parent
