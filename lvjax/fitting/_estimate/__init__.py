"""From a problem to an estimate: by trajectories, or by regression. See `methods`."""
