"""Reading and transforming traced functions. A **program** is a jaxpr: JAX's list of operations.

- `_program` traces a function into a `Program` and its constants. Start there. `_recording` does
  that for each method of a user's object.
- `_listing`, `_description` and `_authorship` identify a program, for caches and journals.
- `_interpreter` runs a program on values that carry more than a number. With it, `_degrees` finds
  the polynomial degree, `_dependence` the inputs that are read, `_cancellation` the behaviour near
  0, `_switches` and `_instants` the switches in time, and `_sides` those on abundances.
- `_derivatives`, `_loops` and `_lanes` are transformations that need JAX's internals.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
