"""A fixed set of well-mixed species through time: `simulate`.

Follow a run through these files, in order:

| File | Does |
| --- | --- |
| `_simulate` | checks the arguments |
| `_trajectory_job` | sets up the run, or its derivative, and builds the result |
| `_readings` | loops over steps, applies disturbances, and records the snapshots |
| `_integrator` | takes one adaptive step, in the variables of `_coordinates` |
| `_spans` | gives the diffrax solver its equation for that step |
| `_endings` | ends the step early at a switch (`_switching`) or an extinction (`_extinction`) |
| `_trajectory` | holds the result |
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
