"""Diagrams in two parameters."""
