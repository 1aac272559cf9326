"""Mininet labs."""
