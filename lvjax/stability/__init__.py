"""What one model does in the long run: equilibria, regimes, invasion, cycles and waves.

Each part imports only from those before it.

- `_rates`: a model as a `GrowthRate`, with its scales, conserved totals and switches.
- `_states`: finding one equilibrium, and judging its stability and type.
- `_orbits`: `limit_cycle`, `lyapunov`, and the periodic states of a model with seasons.
- `_equilibria`: the verb `equilibria`. Start reading there.
- `_space`: `dispersion`, and growth in an empty habitat.
- `_words`: those results in sentences.
- `_coexistence`: `invasion_rates`, `regime`, `permanence`, `feasibility` and `basins`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
