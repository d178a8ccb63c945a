"""A mesh that follows the flow: what to watch, and how a state moves to the next mesh."""
