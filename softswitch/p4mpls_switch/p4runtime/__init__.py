"""The switch's P4Runtime server."""
