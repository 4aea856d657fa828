"""What a run in time settles on."""
