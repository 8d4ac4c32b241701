"""Step 5 of a fit: from an `Uncertainty` to a `Fit` and its printed report.

Start at `build_fit` in `result`. `words` has the sentences on forecasts and on zeros.
"""
