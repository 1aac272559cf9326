"""A software switch that runs BMv2's JSON as generated C, behind a P4Runtime server."""
