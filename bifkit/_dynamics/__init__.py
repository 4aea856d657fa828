"""What every analysis asks of a model: its states, its kind, equilibria and stability."""
