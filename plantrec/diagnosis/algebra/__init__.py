"""Least squares on a linearised model, in a dense and a sparse form. Size chooses between them, and nothing else."""
