"""How often two competitors fall in each regime, over the resamples of a fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiling._program import ignores
from ..compiling._xla import quick_jit
from ..models._linear import Competition
from ..models._predation import HollingTanner, PredatorPrey
from ..stability._regime import NAMES, Case, regime
from ._unknowns import Chart, Unknowns


@quick_jit
def _codes(chart: Chart, values: Array) -> Array:
    return jax.vmap(lambda each: regime(chart.model_with(each), at_time=0).code)(values)


def regime_shares(
    unknowns: Unknowns, values: np.ndarray, blind: np.ndarray, species: int, notes: list[str]
) -> dict[str, float] | None:
    """`values` holds the estimate, then the resamples. If there is no verdict, a note says why."""
    model = unknowns.chart.model
    if species != 2 or len(values) == 1 or isinstance(model, PredatorPrey | HollingTanner):
        return None
    if not ignores(lambda t: model.f(t, jnp.ones(2))):
        return None
    # The verdict is that with no dose, which susceptibility does not touch.
    if any(unknowns.keys[i][0] != "susceptibility" for i in np.flatnonzero(blind)):
        notes.append("No regime is given, since the data say nothing of some parameters.")
        return None
    codes = np.asarray(_codes(unknowns.chart, values))
    if codes[0] == Case.BOUNDARY and not isinstance(model, Competition):
        return None
    shares = np.bincount(codes[1:], minlength=Case.BOUNDARY + 1) / len(codes[1:])
    return dict(zip(NAMES, shares.tolist(), strict=False))
