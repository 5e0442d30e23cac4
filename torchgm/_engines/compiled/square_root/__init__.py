"""The recursions, for numba. Start at `main.py`; `steps.py` and `gradient.py` have the formulas."""
