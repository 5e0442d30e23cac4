"""Training with Lightning, checkpoints, and the results of a run."""
