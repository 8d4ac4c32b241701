"""Finding equilibria, and judging their stability and type. See `classification`."""
