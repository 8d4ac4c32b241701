"""The verbs `ensemble` and `sweep`: from Python's arguments to many runs of any kind."""
