"""`solve`, `step` and `rhs`: their checks, compiled programs, pauses and devices."""
