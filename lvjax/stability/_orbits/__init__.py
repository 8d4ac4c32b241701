"""Periodic orbits, their Floquet multipliers, and Lyapunov exponents.

The verbs are in `cycles` (`limit_cycle`), `lyapunov`, and `periodic` (the periodic states of a
forced model, which `equilibria` returns). Periodic states, and cycles that are followed along a
parameter, are solved for by collocation. To follow that, read these in order:

- `collocation`: an `Orbit` on its mesh, and the linear algebra of the method;
- `flow`: the model and its derivatives along an orbit; with `shooting`, if the rate jumps;
- `correction`: Newton's method, and the adaptation of the mesh;
- `floquet`: the stability of the result;
- `guesses`: where Newton's method starts.
"""
