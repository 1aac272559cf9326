"""Turns the JSON that p4c makes for BMv2 into C.

No text from the JSON reaches the C source: names become numbered members and labels, and
constants are read as numbers and written again.
"""
