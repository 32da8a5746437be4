"""Sparse linear algebra on the graph: Jacobians, their factorisation, and solves."""
