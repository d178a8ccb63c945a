"""The scheme, the DG operator, one time step, and initial data. Start at `operator.py`."""
