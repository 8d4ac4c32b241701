"""Scenarios in: TOML with its overrides and tables, and the examples. It knows no kind of run."""
