"""XPPAUT's `.ode` files, read into a model."""
