"""Maximum likelihood: the optimiser, and what is reported about a fit."""
