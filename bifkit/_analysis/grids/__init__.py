"""Work on a grid: in tiles, on workers, with checkpoints."""
