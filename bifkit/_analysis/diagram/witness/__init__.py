"""A diagram checks itself against runs in time, and samples what it cannot follow."""
