"""Curves of cycles and of connecting orbits, and how they end."""
