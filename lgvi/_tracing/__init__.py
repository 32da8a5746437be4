"""Knows when a user's code has changed, and which line of it a trace came from."""
