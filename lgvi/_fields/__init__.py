"""Declares the fields of models and forces, and makes those classes JAX pytrees."""
