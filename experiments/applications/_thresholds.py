"""What the applications share: a check of thresholds by simulation, and its picture."""

from collections.abc import Callable

import jax
import numpy as np
from matplotlib.axes import Axes

import lvjax as lv

Family = Callable[[float], lv.Model]
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"


def final(family: Family, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The abundances after a long run, for each value and its start."""

    def run(value: float, start: np.ndarray) -> jax.Array:
        return lv.simulate(family(value), start, time=2e4, snapshots=0, adjoint="forward").final

    return np.asarray(jax.vmap(run)(values, starts))


def confirm(family: Family, found: lv.Bifurcations, label: str, ax: Axes) -> None:
    """Release a few invaders just either side of each threshold, and draw runs over the diagram."""
    rows = np.flatnonzero(found.changes_outcome)
    nudge = np.array([-0.005, 0.005]) * (found.high - found.low)
    beside = (found.value[rows, None] + nudge).ravel()
    residents = np.repeat(found.abundance[rows], 2, axis=0)
    few = 1e-6 * residents.max()
    along = np.linspace(found.low, found.high, 41)[1::2]
    starts = np.vstack([np.where(residents > 0, residents, few), np.full((20, 2), 1e5 * few)])
    ends = final(family, np.append(beside, along), starts)

    for row, pair in zip(rows, ends[: len(beside)].reshape(-1, 2, 2), strict=True):
        below, above = pair[:, found.species.index(found.invader[row])]
        print(
            f"Simulated, {found.invader[row]} ends at {below:.3g} just below "
            f"{found.value[row]:.6g}, and at {above:.3g} just above"
        )
        assert (above > few) == found.invades_above[row] != (below > few)

    lv.plots.bifurcation_diagram(found, label=label, ax=ax)
    for abundance, colour in zip(ends[len(beside) :].T, (BLUE, ORANGE), strict=True):
        ax.plot(
            along, abundance, ".", color=colour, markeredgecolor="black", markersize=8, zorder=5
        )
    ax.set_title("Lines: equilibria. Dots: where simulations end", fontsize="medium")
