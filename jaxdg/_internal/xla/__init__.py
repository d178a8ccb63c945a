"""All that knows of XLA: kernels, schedules, loops and the reuse of programs."""
