"""Sweeps: a scenario run many times, with the values that its table [sweep] gives."""
