"""Convergence tables, checks of gradients, and the experiments of the paper."""
