"""Reads and builds frames and IP packets. It knows nothing of tables or routes."""
