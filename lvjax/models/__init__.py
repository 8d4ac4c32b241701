"""What grows: each model is its per-capita growth rate."""
