"""From points and cells to connected quadrilaterals or hexahedra. All is in NumPy."""
