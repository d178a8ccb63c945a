"""Runge-Kutta methods, one time step, and the march to the final time."""
