"""A solution, its measures, and the report of a failure."""
