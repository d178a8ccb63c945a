"""The data of a run, their measures, and the report of a failure."""
