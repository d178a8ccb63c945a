"""Meshes whose elements are halved in places, so that a large face may meet small ones."""
