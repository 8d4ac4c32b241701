"""Communities built by immigration along a niche axis: `assemble` and its measures.

Start at `_assemble.py`, which checks the arguments. Then:

- `_colonists.py` draws the founders and the arrivals, before the run.
- `_events.py` is the loop over arrivals and snapshots. `_mutation.py` picks a mutant's parent.
- `_between_events.py` steps the community from one event to the next, and removes the species that
  die. `_competition.py` has the equation that it solves.
- `_residents.py` has the results, and `_measures.py` measures them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
