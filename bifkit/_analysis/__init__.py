"""The public verbs: what to start, follow, merge and check."""
