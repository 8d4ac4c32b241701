"""The kinds of run: well mixed, niche assembly, and field.

All that differs between them stands behind one abstract class, `Kind`: the keys of a scenario, the
job of a run, and the JSON, tables, summary and figure of a result. Scenarios, sweeps, result files
and the command line are written once, against it. Start reading at `_kind.py`, and then at
`_well_mixed.py`, the simplest of the three.

`_settings.py` defines the flat form of a scenario. In the modules that convert it, `read_x` builds
an object from settings, and `x_settings` writes one back. `_analysis.py` serves `lvjax analyze`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
