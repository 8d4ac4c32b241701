"""Densities in space and time: `spread`, its grid's stencils and its measures."""
