"""Converts what users give, such as lists, quantities and attitudes, to plain arrays."""
