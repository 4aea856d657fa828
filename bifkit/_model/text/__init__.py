"""Model text: parsed into trees, made smooth and finite, and run as a list of operations."""
