"""A smoother and a filter for a few states, compiled for their number, with no loop but time's."""
