"""What users call to integrate: runs, phases, ensembles, and the flow as a JAX function."""

from .advance import advance, linearize, rollout, velocity
from .ensembles.ensemble import simulate_many
from .phases.phase import Phase
from .simulate import resume, simulate, simulate_phases
from .stepper import Stepper
