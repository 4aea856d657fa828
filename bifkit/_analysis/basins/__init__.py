"""Basins of attraction, and phase portraits."""
