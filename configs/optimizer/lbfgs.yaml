# All the data at every step, until the fit converges. An epoch is one iteration.
name: lbfgs
tolerance: 1e-8  # the gain in log-likelihood that is too small to go on for
