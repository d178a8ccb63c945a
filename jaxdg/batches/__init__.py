"""Many runs at once, over cores and devices."""
