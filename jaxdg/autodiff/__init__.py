"""Linear maps with a transpose of their own, and other rules for JAX's transformations."""
