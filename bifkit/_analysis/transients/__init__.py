"""The long transients of a trajectory."""
