"""The rules for JAX's primitives, by family. `interpreter` gathers each file's."""
