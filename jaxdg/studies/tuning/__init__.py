"""`tune`: parameters by gradient."""
