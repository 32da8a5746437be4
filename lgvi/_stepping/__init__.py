"""The loops over steps, written in JAX so that either engine can compile them.

`sampling.next_sample` is the entry point of a run, and `flow` that of `advance` and a `Stepper`.
Their steps are taken by `fixed_loop.run_fixed`. Where steps must adapt, or end on events, output
times or breakpoints, `adaptive_loop.run_adaptive` decides which steps those are.
"""
