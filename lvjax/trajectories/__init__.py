"""A fixed set of well-mixed species through time: `simulate`."""
