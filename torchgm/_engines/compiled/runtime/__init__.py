"""Loads machine code, and runs it on tensors."""
