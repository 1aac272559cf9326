"""The protocols that the controller speaks, each with punts and timers of its own."""
