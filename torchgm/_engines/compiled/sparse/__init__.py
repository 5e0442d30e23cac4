"""A covariance filter for sparse models. `engine.py` hands over where it is not accurate."""
