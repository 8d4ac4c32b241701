"""Linear stability in space: dispersion relations, and growth in a habitat. See `dispersion`."""
