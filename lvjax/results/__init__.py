"""Results out: JSON, netCDF, CSV, summaries and pictures. It knows no kind of run."""
