"""MPLS across networks that only speak IP."""
