"""Reaction–diffusion fields: `spread`, which solves them, and the measures of its result.

Start at `_spread.py`, which checks the arguments. Then:

- `_integration.py` is the loop over time, and `_blocks.py` holds its state.
- `_splitting.py` has the equation and its solver. It diffuses with `_diffusion.py`, and takes the
  nonlocal averages with `_averaging.py`, `_weights.py` and `_discs.py`. `_edges.py` applies the
  boundary conditions for both.
- `_patterns.py` and `_steady_state.py` watch a run as it goes.
- `_outcome.py` makes a `Field` of its end, with `_peaks.py` and `_resolution.py`.
- `_measures.py` and `_fronts.py` measure a `Field`. `lvjax/measures.py` lists what is public.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
