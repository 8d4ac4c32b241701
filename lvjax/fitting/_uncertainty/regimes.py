"""How often two competitors fall in each regime, over the resamples of a fit."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._types import Numbers
from ...compiling import quick_jit
from ...models import Competition, PredationModel, Scheduled, reads_time
from ...stability import REGIME_NAMES, RegimeCode, regime
from .._problem.parametrisation import Parametrisation
from .._problem.unknowns import Unknowns


@quick_jit
def _codes(
    parametrisation: Parametrisation, values: Float[Numbers, "batch entries"]
) -> Int[Array, " batch"]:
    """Return the `RegimeCode` of the model at each row of `values`."""
    return jax.vmap(lambda each: regime(parametrisation.model_with(each), at_time=0).code)(values)


def regime_shares(
    unknowns: Unknowns,
    values: Float[np.ndarray, "batch entries"],
    unidentifiable: Bool[np.ndarray, " entries"],
    species: int,
    notes: list[str],
) -> dict[str, float] | None:
    """Return the share of resamples in each regime, or None if the model or the data give none.

    `values` holds the estimate, and then the resamples. If the data are at fault, `notes` says so.
    """
    model = unknowns.parametrisation.model
    if species != 2 or len(values) == 1 or isinstance(model, PredationModel):
        return None
    if isinstance(model, Scheduled) or reads_time(model, 2) or unknowns.parametrisation.signed:
        return None
    # The verdict is that with no dose, which susceptibility does not touch.
    if any(unknowns.keys[i][0] != "susceptibility" for i in np.flatnonzero(unidentifiable)):
        notes.append("No regime is given, since the data say nothing of some parameters.")
        return None
    codes = np.asarray(_codes(unknowns.parametrisation.prepared(2), values))
    if codes[0] == RegimeCode.BOUNDARY and (
        not isinstance(model, Competition) or model.supply is not None
    ):
        return None
    shares = np.bincount(codes[1:], minlength=RegimeCode.BOUNDARY + 1) / len(codes[1:])
    return dict(zip(REGIME_NAMES, shares.tolist(), strict=False))
