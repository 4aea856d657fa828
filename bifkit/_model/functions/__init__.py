"""Models whose right-hand side is the user's own function."""
