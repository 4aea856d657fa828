"""Text, functions and files, turned into one JAX function."""
