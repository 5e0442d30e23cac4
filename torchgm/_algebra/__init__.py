"""Gaussian laws, likelihoods and single steps on them. No time loop."""
