"""Spatial weights: construction, builders, file formats and alignment with data."""
