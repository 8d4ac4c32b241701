"""Batches over seeds, kernels and parameters."""
