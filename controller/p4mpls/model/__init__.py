"""The network file's types, and how its text is read."""
