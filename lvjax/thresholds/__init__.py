"""Where along a parameter the outcome changes: continuation, and the bifurcations that it meets."""
