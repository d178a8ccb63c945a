"""The box and the mapped box, connectivity, metric terms and partitions."""
