"""The sum over all sequences of regimes."""
