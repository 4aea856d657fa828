"""The branches that grow from one start."""
