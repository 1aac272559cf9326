"""The RIB: routes and labels from every source, the best of each, and what they resolve to."""
