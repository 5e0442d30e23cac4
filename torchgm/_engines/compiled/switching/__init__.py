"""Kim's log-likelihood and its gradient, in covariance form."""
