"""Fixed points and periodic orbits of maps, and the curves of their bifurcations."""
