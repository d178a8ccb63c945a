"""The search for a steady state, and its derivatives. See docs/steady.md."""
