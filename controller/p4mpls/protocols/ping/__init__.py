"""Ping, traceroute and LSP ping (RFC 8029), and the search for a path MTU (RFC 8899)."""
