"""Readers of mesh files, one format a module."""
