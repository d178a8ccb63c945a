"""Pointwise physics and two-point fluxes. Nothing here knows the mesh."""
