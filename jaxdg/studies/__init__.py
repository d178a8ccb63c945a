"""Many runs at once: sweeps, tuning, convergence tables and checks of gradients."""
