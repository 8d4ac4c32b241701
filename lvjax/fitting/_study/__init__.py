"""Step 1 of a fit: from a table to a `Study`, which holds the counts, model and error model.

Start at `study_of` in `design`. `frames` reads the user's table into `observations`, whose
docstring defines the words used throughout a fit. `totals`, `events` and `undeclared` then add what
is known of the experiment. `errors` and `error_models` say how counts scatter.
"""
