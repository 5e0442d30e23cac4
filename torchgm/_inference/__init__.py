"""Time loops, the engines, the gradient, and `GaussMarkov` in front of them."""
