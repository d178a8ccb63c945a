"""The l1 method, `L1`."""
