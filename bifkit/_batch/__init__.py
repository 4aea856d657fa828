"""Kernels that treat many cells of a parameter grid at once, on any device."""
