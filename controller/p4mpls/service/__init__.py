"""The controller as a service: its stored network, and the changes to it."""
