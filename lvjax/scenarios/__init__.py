"""Scenarios in: TOML with its overrides and tables, and the examples. It knows no kind of run.

A scenario's **settings** are a flat dict. Each key is a tuple that begins with its TOML table, so
the KEY `alpha.1.2` is `("parameters", "alpha", "1", "2")`. A swept or scheduled key has `"sweep"`
or `"schedule"` in front of that. Start at `_scenario`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
