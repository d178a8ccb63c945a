"""The basis, grids and unstructured meshes: connectivity, metric terms and partitions."""
