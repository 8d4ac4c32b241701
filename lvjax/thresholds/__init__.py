"""Where along a parameter the outcome changes: continuation, and the bifurcations that it meets.

The verbs are in `_bifurcations` (one parameter) and `_boundaries` (two). A parameter's value is
held as a position from 0 to 1 in its range: see `_ranges`. `_rows` merges what the searches find.

Equilibria are followed by compiled code. `_search` visits each subset of the species, `_branches`
follows the branches of one subset, `_continuation` follows one curve, and `_test_functions` says
what is watched along it. `_following` follows just one state, of many species.

Periodic orbits are followed in NumPy: `_cycle_search` starts the branches, `_cycle_branches`
follows one, and `_cycle_events` locates its bifurcations. `_persistence` is for habitats.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
