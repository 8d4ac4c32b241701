"""Running many jobs: chunks, on threads, devices or Dask workers. It knows no kind of run."""
