"""Periodic orbits, Floquet multipliers and Lyapunov exponents. See `correction` and `cycles`."""
