"""The command line. It holds no numerics."""
