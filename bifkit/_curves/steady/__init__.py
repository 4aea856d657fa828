"""Curves of equilibria, and their normal forms."""
