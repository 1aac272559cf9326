"""Follows one packet through the compiled pipeline, switch by switch."""
