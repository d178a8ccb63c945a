"""Limiters that act after each stage: positivity, and wetting and drying."""
