"""MPLS across networks that only speak IP."""

from p4mpls import compat

compat.install()
