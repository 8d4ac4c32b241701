"""From a table to a study: what was counted, in what design, and with what errors. See `design`."""
