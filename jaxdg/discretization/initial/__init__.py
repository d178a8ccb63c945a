"""From a problem's functions to a mesh and nodal values."""
