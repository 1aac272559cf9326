"""Limits of a target that matter beyond its own rules."""

# The most labels that Tofino pushes, or swaps to.
TOFINO_MAX_PUSH = 4
