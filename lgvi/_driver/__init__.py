"""Drives the compiled loop from Python: its schedule, its calls, retries and checkpoints.

This is the last layer but `_diagnosis` that knows what the loop carries. `_runs` sees only the rows
that a `Driver` returns, and holds a carry only to hand it back.
"""
