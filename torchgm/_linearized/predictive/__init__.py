"""Results about the mode: the posterior, forecasts and the signal."""
