"""Running many jobs: in chunks, on threads, devices or Dask workers. It knows no kind of run.

Start at `run_sweep`, in `_runner.py`. A *member* is one run of a sweep, and a *chunk* is some
members that one compiled call computes together.

- `_members.py` lists the members, and groups those that share a job.
- `_chunks.py` cuts the groups into chunks, and `_compute.py` runs one.
- `_executor.py` hands chunks to threads, and `_cluster.py` to Dask, through `_scheduler.py`.
- `_worker.py` is what a Dask worker runs. `_forms.py`, `_pickling.py` and `_imports.py` bring a
  user's model there, and check that it is the same.
- `_slabs.py` goes through a large result in parts.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
