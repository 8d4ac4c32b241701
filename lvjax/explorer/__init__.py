"""The explorer: an interactive phase plane of two species, served to a browser by Bokeh.

Every number on the page is computed in Python. `_explore.py` checks the arguments and starts the
server of `_server.py`. All tabs share one `ExploredModel`, which does the numerics, and each tab
has a `Page`, which holds its state. Start reading at `_page.py`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
