"""The march in machine code, as a function that JAX can transform.

`links` has the functions of one substep, `chain` compiles them, `tape` runs them along a journey,
and `primitive` is what JAX sees of that.
"""
