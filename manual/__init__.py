"""What draws the figures of the manual, and builds its site."""
