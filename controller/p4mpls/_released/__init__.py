"""Wrappers for the released names whose mechanism is gone. Only compat.py imports them."""
