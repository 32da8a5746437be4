"""The lowering rules for JAX's primitives, by family. `lowering` collects them."""
