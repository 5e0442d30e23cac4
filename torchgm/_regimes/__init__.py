"""Chains that switch between regimes."""
