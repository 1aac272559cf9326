"""Runs captured frames through one switch and its controller."""
