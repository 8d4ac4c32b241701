"""Step 3 of a fit: from a `Problem` to an `Estimate`.

Start at `find_estimate` in `methods`, which chooses among three ways: a multi-start `search`; a
path of ever weaker penalties, in `shrinking`; and a `regression` on log differences, by `ridge`.
The first two use the optimisers in `descent`. `validation` scores all three by their forecasts.
"""
