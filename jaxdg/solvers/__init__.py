"""`solve` and `steady`: their checks, the step size, the time loop, pauses and devices."""
