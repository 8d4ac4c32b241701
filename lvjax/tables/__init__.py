"""From a user's file to labelled numbers. Nothing here loads JAX.

Each folder imports only from those before it, and the last two do not know each other.

- `_cells`: what the text of a cell means, as a number, a date or a heading.
- `_reading`: from a file or a DataFrame to `Columns`.
- `_parameters`: the vectors, matrices and densities that a scenario points to.
- `_series`: the time series that a fit takes.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
