"""The tables that a scenario points to: vectors, matrices, densities in space, and colonists.

Each reader takes a `TableSource`, from `sources`. Start at `matrices`.
"""
