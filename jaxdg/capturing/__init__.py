"""Sensors, the l1 solver, the shock-capturing methods and the positivity limiter."""
