"""The search for the mode, and what stands in for each kind of law."""
