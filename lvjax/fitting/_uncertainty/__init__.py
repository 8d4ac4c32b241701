"""From an estimate to its uncertainty: intervals, and what is undetermined. See `assessment`."""
