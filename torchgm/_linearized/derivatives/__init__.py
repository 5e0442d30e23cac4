"""Jacobians of a user's function, at every step at once."""
