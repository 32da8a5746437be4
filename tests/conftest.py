import gc

import jax
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The tests spend their time compiling, not running, what they give to XLA.
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(100_000, 50, 100)
