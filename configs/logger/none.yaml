# No log of the training curve.
