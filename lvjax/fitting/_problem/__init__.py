"""Step 2 of a fit: from a `Study` to a `Problem`, which gives the misfit at any parameters.

Start at `pose_problem` in `posing`, and then read `problem`. These words are used from here on:

    entries      the numbers in all the model's parameters, end to end, whether fitted or fixed
    coordinates  the vector `x` that is searched over: first the shared coordinates, one for each
                 free entry; then an offset to each log start that is fitted
    candidate    one row of a batch of such vectors: a starting point, or a resample's refit
    gain         the share of the way to its counts by which a path is nudged at each row

`unknowns` and `parametrisation` define the coordinates. An engine solves the paths and their
Jacobians: that of `paths` for any model, or that of `cultures` for a linear one. `misfit` sums them
into the Gauss–Newton equations, to which `penalty` may add.
"""
