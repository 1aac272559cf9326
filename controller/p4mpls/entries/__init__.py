"""From the network file, and from what the controller has learned, to table entries."""
