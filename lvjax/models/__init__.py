"""Population models. Each is defined by its per-capita growth rate f, or by the whole of dn/dt.

- `_base` has `Model`, and the checks that every verb applies to one. Start there.
- `_linear`, `_predation`, `_equations` and `_niche` have the built-in models.
- `_schedule`, `_spatial` and `_random` have the wrappers, which `_wrapping` keeps in one order.
- `_parameters` finds and sets a parameter by its KEY.
- `_prepare` replaces a user's code with traces of it, before anything is compiled.
- `_kinetics` and `_time` tell the engines how a model behaves near 0, and how it depends on time.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
