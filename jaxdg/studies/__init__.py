"""Many runs at once: tuning, sweeps, convergence and the paper's experiments."""
