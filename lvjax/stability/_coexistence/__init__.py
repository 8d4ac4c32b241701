"""Who coexists: invasion, regimes, permanence, feasibility and basins. See `invasion`."""
