"""Whole diagrams: searches for branches, and the checks of what they find."""
