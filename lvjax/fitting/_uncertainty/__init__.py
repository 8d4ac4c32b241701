"""Step 4 of a fit: from an `Estimate` to its `Uncertainty`: intervals, and what is undetermined.

Start at `assess` in `assessment`. Resamples come from the `bootstrap`, or for a penalised or very
large fit from the `curvature` at the minimum.
"""
