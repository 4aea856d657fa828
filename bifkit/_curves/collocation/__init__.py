"""One orbit on a mesh: its boundary-value problem, and its multipliers."""
