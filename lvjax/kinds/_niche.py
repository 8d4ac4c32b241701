"""Communities assembled along a niche axis: the runs of `assemble`."""

from collections.abc import Iterator, Mapping, Sequence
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
    NICHE_KERNEL_KEYS,
    affects_kernels,
    kernel_settings,
    niche_axis_settings,
    niche_refusal,
    pop_kernel,
    unused_kernel_key_warnings,
)
from ._kind import Kind, Variables, option_settings, with_replaced_part
from ._members import MOST_ROWS, ResultRows, finished_cases, mean_over_runs
from ._settings import (
    RUN_KEYS,
    CasesOf,
    NotBuiltIn,
    Schema,
    Setting,
    Settings,
    build_from_table,
    declare,
    fields_as_settings,
    run_options,
    table_values,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


def _colonist_table(topic: str, needed: str, **options: Any) -> Setting:
    """Declare a table of founders or arrivals, which must have the column `needed` if a file."""

    def read(source: Any, settings: Settings) -> Any:
        from ..tables import read_colonists

        return read_colonists(source, topic, needed)

    return Setting(whole=True, read=read, **options)


_TABLES = {
    "parameters": NICHE_KERNEL_KEYS
    | declare("strength spread extinction_threshold dimensions growth boundary"),
    "initial": {"founders": _colonist_table("founders", "abundance")}
    | declare("founder_abundance"),
    "immigration": declare("rate", replaces=("arrivals",))
    | declare("size until mutation")
    | {"arrivals": _colonist_table("arrivals", "time", replaces=("rate",))},
    "run": RUN_KEYS | declare("max_species"),
}


class NicheAssembly(Kind):
    """The kind of run of `assemble`, whose result is an `Assembly`."""

    schemas: ClassVar = {"niche": Schema(_TABLES)}
    model_class = Niche
    verb = staticmethod(assemble)
    rebuilt = ("kernel", "dimensions", "growth", "boundary")
    no_initial = "A niche model starts from founders, not from initial abundances."
    rows_past_a_failure = False

    def job_in(self, schema: Schema, settings: Settings, *, history: bool, alone: bool) -> Job:
        options = run_options(settings, time=1e5)
        model = self.model_in(schema, settings)
        initial = table_values(settings, "initial")
        if isinstance(initial.get("founders"), dict):
            initial["founders"] = build_from_table(
                Founders, initial["founders"], "initial.founders"
            )
        immigration = table_values(settings, "immigration")
        if isinstance(immigration.get("arrivals"), dict):
            table = immigration["arrivals"]
            immigration["arrivals"] = build_from_table(Arrivals, table, "immigration.arrivals")
        return AssemblyJob(model, immigration=Immigration(**immigration), **initial, **options)

    def model_in(self, schema: Schema, settings: Settings) -> Niche:
        parameters = table_values(settings, "parameters")
        return Niche(pop_kernel(parameters, "stretched"), **parameters)

    def refusal(self, schema: Schema, key: Key) -> str | None:
        return niche_refusal(key)

    def job_key(self, key: Key, cases_of: CasesOf) -> Key | None:
        sets_structure = key in (("parameters", "dimensions"), ("parameters", "boundary"))
        if sets_structure or not all(affects_kernels(key, cases_of)):
            return None
        return super().job_key(key, cases_of)

    def remarks(self, keys: Sequence[Key], cases_of: CasesOf, jobs: Sequence[Job]) -> Iterator[str]:
        return unused_kernel_key_warnings(keys, cases_of)

    def job(self, model: Niche, **arguments: Any) -> Job:
        parts = {name: arguments.pop(name) for name in self.rebuilt if name in arguments}
        return AssemblyJob(Niche(**(vars(model) | parts)), **arguments)

    def with_part(self, whole: object, key: Key, value: object) -> Immigration:
        whole = whole if isinstance(whole, Immigration) else Immigration()
        return with_replaced_part(whole, "immigration", key, value)

    def scenario_settings(
        self, model: Any, initial: Any, options: Mapping[str, Any], over: Mapping[Key, Any]
    ) -> Settings:
        def scenario_key(key: Key) -> Key:
            if key[0] == "immigration":
                return key
            tables = (name for name in ("run", "initial") if key[0] in _TABLES[name])
            return (next(tables, "parameters"), *key)

        if type(model) is not Niche:
            raise NotBuiltIn(f"the model {type(model).__name__}")
        if options.get("max_arrivals") is not None or ("max_arrivals",) in over:
            raise NotBuiltIn("max_arrivals")
        kernel, over = kernel_settings(model.kernel, "parameters", over)
        axis, over = niche_axis_settings(model.growth, model.boundary, over)
        others = fields_as_settings(model, "parameters", but=("kernel", "growth", "boundary"))
        settings = {("model",): "niche"} | kernel | others | axis
        options = dict(options)
        immigration = options.pop("immigration", None)
        if immigration is not None:
            settings |= fields_as_settings(immigration, "immigration")
        return settings | option_settings(model, options, over, scenario_key)

    def states(self, result: Assembly, cases: Cases) -> Iterator[dict[str, Any]]:
        alive = result.alive
        for member in np.ndindex(alive.shape[:-1]):
            living = alive[member]
            position = result.position[member][living]
            if "dimensions" in cases and position.ndim > 1:
                # Drop the coordinates that only other members of the sweep have.
                sweep_axis = list(cases).index("dimensions")
                dimensions = int(cases["dimensions"][member[sweep_axis]])
                position = position[:, 0] if dimensions == 1 else position[:, :dimensions]
            abundance = result.abundance[member][living].tolist()
            state = {
                "richness": len(abundance),
                "position": position.tolist(),
                "abundance": abundance,
            }
            if result.lineage is not None:
                for name in ("identity", "parent"):
                    state[name] = getattr(result, name)[member][living].tolist()
            yield state

    def times(self, result: Assembly) -> np.ndarray | None:
        return None if result.snapshots is None else result.snapshots.time

    def columns(self, result: Assembly, at: ResultRows) -> dict[str, np.ndarray]:
        """Return a row for each living species of each state.

        A state with no species keeps one row, of empty cells, so that no mean leaves it out.
        """

        def by_slot(name: str) -> np.ndarray:
            return at.gather(getattr(result.snapshots, name, None), getattr(result, name))

        failed = (at.snapshot < 0) & ~result.status.ok[at.member]
        identity = by_slot("identity")
        alive = (identity > 0) & ~failed[:, None]
        # One more slot, past the last, stands for the empty row.
        state, slot = np.nonzero(np.column_stack([alive, ~alive.any(axis=1)]))
        has_species = slot < alive.shape[1]

        def as_column(values: np.ndarray) -> np.ndarray:
            column = np.ma.masked_array(np.zeros(len(has_species), values.dtype), mask=True)
            column[has_species] = values[alive]
            return column

        quantities = {
            "species": identity,
            "abundance": by_slot("abundance"),
            "own_strength": by_slot("strength"),
        }
        position = by_slot("position")
        if position.ndim > 2:
            for number, coordinate in enumerate(np.moveaxis(position, -1, 0), 1):
                quantities[f"position_{number}"] = coordinate
        else:
            quantities["position"] = position
        if result.lineage is not None:
            quantities["parent"] = by_slot("parent")
        columns = {"run": at.run[state], "time": at.time[state]}
        return columns | {name: as_column(values) for name, values in quantities.items()}

    def add_variables(self, data: "Dataset", members: tuple[str, ...], result: Assembly) -> None:
        has_lineage = result.lineage is not None
        variables = _resident_variables("", result, result.status.ok, has_lineage)
        for name, (dimensions, values) in variables.items():
            data[name] = (*members, *dimensions), values
        if has_lineage:
            _add_lineage(data, members, result.lineage)

    def snapshots(self, result: Assembly, slab: Slab) -> Variables:
        snapshots = jax.tree.map(lambda leaf: leaf[slab], result.snapshots)
        # The last slice of the slab is over the snapshots.
        members = slab[:-1]
        ok, end = result.status.ok[members], result.status.time[members]
        valid = ok[..., None] | (snapshots.time < end[..., None])
        return _resident_variables("snapshot_", snapshots, valid, result.lineage is not None)

    def summary(self, result: Assembly, cases: Cases) -> Iterator[str]:
        ok = result.status.ok
        if ok.size > 1:
            yield from _richness_table(result, cases)
        if not cases or ok.size == 1:
            number = np.argmax(ok)  # of the first run that finished
            run = result[np.unravel_index(number, ok.shape)]
            yield f"In run {number}, {run.richness} species survive:"
            positions = [
                ", ".join(f"{x:.4f}" for x in np.ravel(position))
                for position in run.position[run.alive]
            ]
            # The living fill the first slots.
            rows = list(zip(run.identity, positions, run.abundance, strict=False))
            if rows:
                yield from aligned_table(["species", "position", "abundance"], rows, 40)

    def draw(self, figure: "Figure", result: Assembly, shown: Cases, model: Niche) -> None:
        """Draw the first run; and the structure function and the richness over all runs."""
        from matplotlib.ticker import MaxNLocator

        from .. import plots

        ok = result.status.ok
        first = result[(0,) * ok.ndim]
        if model.dimensions == 1 and first.position.ndim > 1:
            # Other members of the sweep have more dimensions.
            first = eqx.tree_at(lambda run: run.position, first, first.position[:, 0])
        has_history = first.snapshots is not None or first.lineage is not None
        count = 3 if ok.size > 1 else 2
        panels = plots.add_panels(figure, count + 1 if has_history else count)
        plots.community(first, model if first.position.ndim == 1 else None, ax=panels[0])
        where = "".join(f", {plots.case_title(key, values[0])}" for key, values in shown.items())
        outcome = f"{first.richness} species" if first.status.ok else "failed"
        panels[0].set_title(f"run 0{where}: {outcome}", fontsize="medium")
        if has_history:
            plots.history(first, ax=panels[-1]).set_title("run 0 through time", fontsize="medium")
        if not shown:
            plots.structure(result, ax=panels[1]).set_title("structure function", fontsize="medium")
            if ok.size > 1:
                richness, runs = np.unique(result.richness[ok], return_counts=True)
                panels[2].bar(richness, runs, color=plots.COLOURS[0])
                panels[2].set(xlabel="richness", ylabel="runs")
                panels[2].set_title(f"{ok.sum()} runs", fontsize="medium")
                for axis in (panels[2].xaxis, panels[2].yaxis):
                    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            return
        plots.draw_swept(panels[1], shown, mean_over_runs(result.richness, ok), "mean richness")
        by_mode = mean_over_runs(np.moveaxis(measures.structure_function(result), -1, 0), ok)
        plots.draw_swept(panels[2], shown, by_mode.max(axis=0), "peak of the mean S")

    def analysis(
        self, model: Niche, start: np.ndarray | None, *, ring: bool, at_time: float | None
    ) -> Analysis:
        raise InputError(
            "analyze needs a fixed set of species. For a niche model, use lvjax run, "
            "or analyze its continuum: niche-field."
        )


def _richness_table(result: Assembly, cases: Cases) -> Iterator[str]:
    """Yield a table of the richness in each case, with the peak of the mean structure function."""
    richness = result.richness
    rows = []
    for values, runs in finished_cases(cases, result.status.ok):
        counts = richness[runs]
        peak_text = "-"
        # Later rows are not printed, so their peaks are not computed.
        if len(rows) < MOST_ROWS and counts.any():
            structure = measures.structure_function(result[runs]).mean(axis=0)
            peak = measures.structure_peak(structure)
            peak_text = f"{peak.height:.4g} at mode {peak.mode}"
        deviation = f"{counts.std(ddof=1):.2f}" if len(counts) > 1 else "-"
        extremes = f"{counts.min()} to {counts.max()}"
        rows.append([*values, f"{counts.mean():.2f}", deviation, extremes, peak_text])
    yield from aligned_table([*cases, "mean richness", "s.d.", "range", "peak of the mean S"], rows)


def _resident_variables(
    prefix: str, residents: Residents, valid: np.ndarray, has_lineage: bool
) -> Variables:
    """Return a dataset's variables for some communities, with `prefix` before each name.

    The richness is NaN where a community is not `valid`, because its run had failed.
    """
    slot = (f"{prefix}slot",)
    axis, position = _masked_position(residents.position, residents.alive)
    variables = {
        "richness": ((), np.where(valid, residents.richness, np.nan)),
        "position": (slot + axis, position),
        "abundance": (slot, residents.abundance),
        "own_strength": (slot, np.where(residents.alive, residents.strength, np.nan)),
        "identity": (slot, residents.identity),
    }
    if has_lineage:
        variables["parent"] = slot, residents.parent
    return {prefix + name: variable for name, variable in variables.items()}


def _add_lineage(data: "Dataset", members: tuple[str, ...], lineage: Any) -> None:
    """Add to a dataset the birth, position and parent of every species that each run ever had."""
    dimensions = (*members, "lineage")
    in_use = lineage.identity > 0
    data.coords["lineage"] = np.arange(1, in_use.shape[-1] + 1)
    axis, position = _masked_position(lineage.position, in_use)
    data["lineage_time"] = dimensions, np.where(in_use, lineage.time, np.nan)
    data["lineage_position"] = (*dimensions, *axis), position
    data["lineage_parent"] = dimensions, lineage.parent


def _masked_position(
    position: np.ndarray, in_use: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the extra dimension of a niche with several axes; and positions, NaN if not in use."""
    if position.ndim > in_use.ndim:
        return ("axis",), np.where(in_use[..., None], position, np.nan)
    return (), np.where(in_use, position, np.nan)
