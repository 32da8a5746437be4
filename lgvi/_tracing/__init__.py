"""Traces users' code, knows when that code has changed, and maps a trace to its source lines."""
