"""Boundaries, and the DG operator with its viscous and ground terms."""
