"""From a study to a problem: the unknowns, and the misfit at any values of them. See `posing`."""
