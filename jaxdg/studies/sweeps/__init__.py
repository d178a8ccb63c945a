"""`sweep`: runs over a grid of parameters."""
