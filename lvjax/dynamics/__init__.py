"""Models in time: simulation, assembly and their steppers."""
