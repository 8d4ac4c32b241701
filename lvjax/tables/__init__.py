"""From a user's file to labelled numbers. Nothing here loads JAX."""
