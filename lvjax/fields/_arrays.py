"""The shapes of the arrays that the engine for fields passes around."""

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

ByCell = Float[Array, "species cells"]
"""A number for each species in each cell, such as its density. A plane's cells are in one row."""

BySpecies = Float[Array, " species"]
"""A number for each species."""

SignedRows = Bool[np.ndarray, "_ 1"]
"""Which variables may be negative, as a column that broadcasts over the cells."""
