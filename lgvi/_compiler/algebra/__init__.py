"""Sparse algebra on the graph: Jacobians, and their factorisation."""
