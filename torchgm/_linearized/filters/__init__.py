"""Single steps, and the filters that make one pass with them."""
