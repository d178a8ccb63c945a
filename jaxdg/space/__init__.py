"""The Lobatto basis, the mesh, boundaries, and the DG operator."""
