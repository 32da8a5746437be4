"""Finds out whether a run has gone wrong, and tells the user from when, why, and the remedy.

The compiled loop only raises alarms, from the cheap indicators of `_stepping.monitors`. The
`supervisor` passes each alarm to `alarms`, and each failed step to `diagnosis` or `adaptive`. Their
evidence comes from step halving (`replay`), linear stability analysis (`stability`), and checks of
the model itself (`_driver.faults`).
"""
