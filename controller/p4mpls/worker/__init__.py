"""The worker on a switch's service port: its process, and the controller's care of it."""
