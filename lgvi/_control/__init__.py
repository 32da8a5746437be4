"""Optimal control by direct transcription, with the integrator's own steps as the dynamics.

`api` checks the user's `problem` and makes an `initial_guess`. `stages` and `derivatives` compile
one step with its exact derivatives, from which `nlp` assembles a sparse nonlinear program.
`multistart` solves that with `ipopt` from several starting points, and `replay` checks the best
solution by simulating it.
"""

from .api import optimal_control
from .plan import Plan
