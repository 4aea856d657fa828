"""The kinds of curve that the engine follows."""
