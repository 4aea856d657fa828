"""Figures. They read datasets and nothing else."""
