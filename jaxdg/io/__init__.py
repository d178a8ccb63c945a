"""Saving and loading, exports, and the identity of a run."""
