"""`p4mpls demo`."""
