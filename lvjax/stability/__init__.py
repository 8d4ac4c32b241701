"""What one model does in the long run: equilibria, regimes, invasion, cycles and waves."""
